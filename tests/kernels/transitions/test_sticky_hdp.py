import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper, sticky_hdp_chain
from jaxregimes.kernels.transitions import sticky_hdp
from tests.support.geweke import Z_LIMIT

pytestmark = pytest.mark.verify
HYPER, STATES, DATES = StickyHDPHyper(*np.array([4.0, 1, 4, 1, 2, 2])), 3, 5


def statistics(law, path):
    weights, matrix = jnp.exp(law.log_initial), jnp.exp(law.log_transition)
    values = jnp.stack([*law[:3], weights[path[0]], weights[path[-1]], matrix[path[0], path[1]]])
    return jnp.concatenate([values, values**2, values * (path[1:] != path[:-1]).mean()])


@pytest.mark.usefixtures("x64")
def test_updates_keep_the_programs_joint_law_with_the_path():
    def change(key):
        program = handlers.seed(sticky_hdp_chain, jax.random.fold_in(key, 99))
        with jax.numpy_rank_promotion("allow"):
            trace = handlers.trace(program).get_trace("s", HYPER, STATES, DATES)
        site = {name.removeprefix("s_"): entry["value"] for name, entry in trace.items()}
        logs = (jnp.log(site[name]) for name in ("weights", "transition"))
        start = sticky_hdp.StickyHDP(
            site["diversity"], site["concentration"], 1 - site["stickiness"], *logs
        )

        def step(law, key):
            return sticky_hdp.update(key, law, site["path"], DATES, HYPER), None

        end = jax.lax.scan(step, start, jax.random.split(key, 6))[0]
        return statistics(end, site["path"]) - statistics(start, site["path"])

    keys = jax.random.split(jax.random.key(0), 20_000)
    changes = np.asarray(jax.jit(lambda keys: jax.lax.map(change, keys))(keys))
    z = changes.mean(0) / changes.std(0) * len(keys) ** 0.5
    assert np.abs(z).max() < Z_LIMIT, z
