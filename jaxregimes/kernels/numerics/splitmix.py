"""Random keys that are cheap to compile: SplitMix64 (Steele, Lea and Flood 2014).

On a CPU each use of JAX's own generator is a loop, and a sweep has some forty. Here the i-th
number of a key is one hash of `key + i * gamma`, which fuses into whatever uses it.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32, UInt64

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Numbers, split keys and folded keys come from distant stretches of one key's sequence.
_SPLITS, _FOLDS = np.uint64(1 << 62), np.uint64(1 << 63)


def quick_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key to use in place of this one. Without 64-bit integers, it is the same key."""
    words = jax.random.key_data(key)
    if words.shape != (2,) or not jax.config.values["jax_enable_x64"]:
        return key
    return jax.random.wrap_key_data(words, impl=_implementation())


def outputs(state: UInt64[Array, ""], places: UInt64[Array, "..."]) -> UInt64[Array, "..."]:
    """The generator's numbers at these places in its sequence, counted from zero."""
    z = lax.broadcast(state, places.shape) + (places + np.uint64(1)) * _GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _state(key: UInt32[Array, "2"]) -> UInt64[Array, ""]:
    """By a sum, which XLA computes once. Anything cheaper it would repeat, with all the hashes
    before it, wherever a number is used."""
    return (key.astype(jnp.uint64) * np.array([1, 1 << 32], np.uint64)).sum()


def _words(states: UInt64[Array, "*batch"]) -> UInt32[Array, "*batch 2"]:
    return lax.bitcast_convert_type(states, jnp.uint32)


def _places(shape: tuple[int, ...]) -> UInt64[Array, "..."]:
    return lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


def _bits(key: UInt32[Array, "2"], width: int, shape: tuple[int, ...]) -> Array:
    return (outputs(_state(key), _places(shape)) >> np.uint64(64 - width)).astype(f"uint{width}")


@functools.cache
def _implementation() -> Any:
    from jax.extend.random import define_prng_impl

    return define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: _words(seed.astype(jnp.uint64)),
        split=lambda key, shape: _words(outputs(_state(key), _SPLITS + _places(shape))),
        fold_in=lambda key, n: _words(outputs(_state(key), _FOLDS + jnp.asarray(n, jnp.uint64))),
        random_bits=_bits,
        name="splitmix64",
        tag="smx",
    )
