"""The work of `jaxregimes cache`."""

from collections.abc import Sequence

from jaxregimes.errors import InputError, printable
from jaxregimes.runtime import cache


def run(action: str, models: Sequence[str], lengths: Sequence[int]) -> None:
    if (folder := cache.folder()) is None:
        raise InputError(
            "The cache is switched off. Unset JAXREGIMES_CACHE, or name a folder in it."
        )
    if action == "clear":
        cache.clear()
        if cache.entries():
            raise InputError(f"Cannot clear {folder}. Run this as the user who filled it.")
    elif action == "fill":
        from jaxregimes.cli.inputs import build_model
        from jaxregimes.cli.options import ModelOptions
        from jaxregimes.results.files import writable_folder
        from jaxregimes.runtime.building import has_jax_cache
        from jaxregimes.workflows.warming import warm_up

        if has_jax_cache():
            raise InputError(
                "JAX has a cache of its own here. Unset JAX_COMPILATION_CACHE_DIR first."
            )
        built = [build_model(ModelOptions(spec)) for spec in models]
        writable_folder(folder)
        for spec, model in zip(models, built, strict=True):
            for length in lengths:
                print(f"Compiling {printable(spec)} for {length:,} dates", flush=True)
                warm_up(model, length)
    entries = cache.entries()
    programs = sum(entry.path.suffix == ".program" for entry in entries)
    megabytes = sum(entry.size for entry in entries) / 1e6
    print(f"Folder: {printable(folder)}")
    print(f"Programs: {programs:,}")
    print(f"Size: {megabytes:,.1f} MB of at most {cache.limit() / 1e6:,.0f} MB")
