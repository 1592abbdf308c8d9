"""How many simulations run at once."""

import math
from typing import Any

import jax

from jabc._util.arguments import whole_number
from jabc._util.errors import JabcError
from jabc.backends.mesh import DeviceMesh
from jabc.core.tracing import Signature

MAX_BATCH_SIZE = 2**21
_ALIGNMENT, _LARGEST_ON_CPU = 128, 8192
# Each turn of the loop costs an accelerator many microseconds, however few draws it holds.
_PER_ACCELERATOR = 32_768
_BLOCK_ON_CPU, _BLOCK_ON_ACCELERATOR = 256, 8192
# Small enough for any machine; a CPU gains nothing from more.
_CPU_BYTES = 2**29
# A guess at how many arrays of a simulation's largest size are alive at once.
_LIVE_ARRAYS = 8


def _fits_in_memory(devices: tuple[Any, ...], largest_bytes: int) -> int:
    # Every process must arrive at the same number, so each asks one of its own devices.
    own = next(each for each in devices if each.process_index == jax.process_index())
    if own.platform == "cpu":
        room = _CPU_BYTES
    else:
        room = len(devices) * (own.memory_stats() or {}).get("bytes_limit", 2 * _CPU_BYTES) // 2
    return max(room // max(_LIVE_ARRAYS * largest_bytes, 1), 1)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def block_size(largest_bytes: int, mesh: DeviceMesh | None) -> int:
    """For one device's part of a table. It is small, so that even slow simulators save often."""
    own = (
        [each for each in mesh.devices if each.process_index == jax.process_index()] if mesh else []
    )
    device = own[0] if own else _default_device()
    size = _BLOCK_ON_CPU if device.platform == "cpu" else _BLOCK_ON_ACCELERATOR
    return _aligned(min(size, _fits_in_memory((device,), largest_bytes)))


def choose_batch_size(
    requested: Any,
    num_particles: int,
    signature: Signature,
    mesh: DeviceMesh | None = None,
    max_simulations: float = math.inf,
    exact_total: int = 0,
) -> int:
    """Enough to fill the devices, and no more: half a batch is wasted in each generation.

    A run of exactly `exact_total` draws wastes none, so it takes a large divisor of that.
    """
    if requested is not None:
        if whole_number("batch_size", requested) > MAX_BATCH_SIZE:
            raise JabcError(f"batch_size is limited to {MAX_BATCH_SIZE:,}; leave it to jabc.")
        return int(min(requested, max_simulations))
    devices = (_default_device(),) if mesh is None else mesh.devices
    on_cpu = devices[0].platform == "cpu"
    largest = _LARGEST_ON_CPU if on_cpu else min(_PER_ACCELERATOR * len(devices), MAX_BATCH_SIZE)
    largest = int(min(largest, _fits_in_memory(devices, signature.largest_bytes), max_simulations))
    if exact_total:
        sizes = range(_aligned(largest), largest // 8, -8)
        return next((size for size in sizes if exact_total % size == 0), _aligned(largest))
    size = largest
    if on_cpu:
        # Two batches just hold the first generation's usual five populations.
        size = _ALIGNMENT * math.ceil(2.5 * num_particles / _ALIGNMENT)
    if max_simulations < 20 * size:
        size = min(size, max(num_particles, int(max_simulations / 20)))
    return _aligned(min(size, largest))


def _aligned(size: int) -> int:
    """XLA does not vectorise a batch that splits unevenly between threads: 7,143 draws can take
    six times as long as 7,144."""
    step = _ALIGNMENT if size > 8 * _ALIGNMENT else 8
    return size // step * step or size
