"""Which regime chain drives which parameter of an ARMA."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxregimes.errors import InputError, check_choice, source_column
from jaxregimes.protocol import CONSTANT

Switching = str | Mapping[str, Sequence[str]] | tuple[tuple[str, tuple[str, ...]], ...]

NO_CHAIN = -1  # the owner of a constant parameter, which takes its value from state 0
MAX_CHAINS = 12


@dataclass(frozen=True)
class Layout:
    groups: tuple[str, ...]
    term_owners: tuple[int, ...]  # a chain's number for each term of the mean equation
    variance_owner: int

    @classmethod
    def joint(cls, size: int) -> "Layout":
        return cls(("state",), (0,) * size, 0)

    @property
    def blocks(self) -> dict[int, np.ndarray]:
        """Each owner's terms, for those that have any."""
        return {owner: self.columns(owner) for owner in dict.fromkeys(self.term_owners)}

    def columns(self, owner: int) -> np.ndarray:
        return np.flatnonzero(np.array(self.term_owners) == owner)

    def name(self, owner: int) -> str:
        return CONSTANT if owner == NO_CHAIN else self.groups[owner]

    def path(self, paths: Int[Array, "chains dates"], owner: int) -> Int[Array, " dates"]:
        return jnp.zeros_like(paths[0]) if owner == NO_CHAIN else paths[owner]

    def term_paths(self, paths: Int[Array, "chains dates"]) -> Int[Array, "#dates #size"]:
        """The state behind each term on each date; one column if they all move together."""
        owners = self.term_owners[: 1 if len(self.blocks) == 1 else None]
        return jnp.stack([self.path(paths, owner) for owner in owners], axis=1)

    def variance_path(self, paths: Int[Array, "chains dates"]) -> Int[Array, " dates"]:
        return self.path(paths, self.variance_owner)


def hashable_switching(switching: Any) -> Switching:
    if isinstance(switching, str):
        return check_choice("switching", switching, ("separate", "joint", "each"))
    try:
        groups = tuple(
            (name, (members,) if isinstance(members, str) else tuple(members))
            for name, members in dict(switching).items()
        )
    except (TypeError, ValueError):
        groups = ()
    if not groups or not all(
        isinstance(name, str) and name and members for name, members in groups
    ):
        raise InputError(
            'switching must be "separate", "joint", "each" or named groups of parameters, such as '
            f'{{"state": ["intercept"]}}, not {switching!r}.'
        )
    if bad := [name for name, _ in groups if name == CONSTANT or "/" in name]:
        raise InputError(
            f"A group cannot be called {bad[0]!r}: rename it. Parameters left out are constant."
        )
    return groups


def names_in(switching: Switching, word: str) -> bool:
    """Whether it is a mapping that has this word in a group."""
    return not isinstance(switching, str) and any(word in m for m in dict(switching).values())


def build_layout(
    switching: Switching,
    terms: Sequence[str],
    regressors: Sequence[str],
    switching_exog: bool,
    waves: Sequence[str] | None = None,
) -> Layout:
    """`waves` are the terms of any season, which may be yet to be found."""
    moving = [name for name in terms if switching_exog or name not in regressors]
    presets = {
        "joint": {"state": [*moving, "variance"]},
        "separate": {"mean": moving, "variance": ["variance"]},
        "each": {name: [name] for name in (*moving, "variance")},
    }
    groups: Mapping[str, Sequence[str]] = (
        presets[switching] if isinstance(switching, str) else dict(switching)
    )
    if len(groups) > MAX_CHAINS:
        raise InputError(
            f"That is {len(groups)} regime chains, and the limit is {MAX_CHAINS}. Put parameters "
            'together, as in switching={"level": ["intercept"], "dynamics": ["ar", "ma"]}.'
        )
    lags = [name for name in terms if name not in regressors]
    meanings = {family: [name for name in lags if name[:2] == family] for family in ("ar", "ma")}
    meanings |= {"exog": list(regressors)} | {name: [name] for name in (*terms, "variance")}
    if waves is not None:
        meanings = {word: names for word, names in meanings.items() if word not in waves}
        meanings["season"] = list(waves)
    own_words = set(meanings)
    for name in regressors:  # a column stands for its coefficients, unless its name is taken
        for column in {source_column(name), name.removesuffix("_coefficient")} - own_words:
            meanings.setdefault(column, []).append(name)
    owners: dict[str, int] = {}
    for chain, (group, members) in enumerate(groups.items()):
        for member in members:
            what = f"A parameter of group {group!r} (name any regressor in regressors= too)"
            for name in meanings[check_choice(what, member, meanings)]:
                if owners.setdefault(name, chain) != chain:
                    raise InputError(f"{name} is in two groups. Give each parameter one chain.")
                if name in regressors and not switching_exog:
                    raise InputError(f"{name} is in a group, so leave switching_exog=False out.")
        if chain not in owners.values() and not {"exog", "season"} & set(members):
            raise InputError(f"The group {group!r} holds no parameter of this model. Remove it.")
    return Layout(
        tuple(groups),
        tuple(owners.get(name, NO_CHAIN) for name in terms),
        owners.get("variance", NO_CHAIN),
    )
