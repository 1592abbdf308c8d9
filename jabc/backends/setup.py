"""A model and its data, checked and ready for the back end that suits the simulator."""

import math
from typing import Any, NamedTuple

from jabc.backends.base import Backend
from jabc.backends.device import DeviceBackend
from jabc.backends.host.backend import HostBackend
from jabc.backends.host.comparison import Comparison
from jabc.backends.host.simulator import HostSimulator
from jabc.backends.mesh import DeviceMesh
from jabc.backends.simulations import comparison_of
from jabc.backends.sources import require_no_mesh
from jabc.core import tracing
from jabc.core.algorithm import Job
from jabc.core.model import CheckedDistance, Problem, Target
from jabc.core.observed import check_summary
from jabc.core.reading import Reading, read


class Setup(NamedTuple):
    # With the user's own functions, and as compiled code may receive it.
    given: Problem | Target
    traced: Problem | Target
    signature: tracing.Signature
    data: Any = None
    # None where the comparison is not compiled.
    summary: Any = None
    # Only for a simulator outside JAX.
    comparison: Comparison | None = None
    # None for a likelihood.
    reading: Reading | None = None

    @classmethod
    def of(cls, problem: Problem | Target, observed: Any) -> "Setup":
        if isinstance(problem, Target):
            return cls(problem, *tracing.trace_target(problem))
        if problem.is_on_host:
            host = comparison_of(problem, observed)
            reading, summary = host.reading._replace(data=host.data), host.compiled_summary
            signature = host.signature
        else:
            host, reading = None, read(problem, observed)
            signature, summary = reading.signature, tracing.summarise(reading.traced, reading.data)
        data = reading.data_with_gaps
        setup = cls(problem, reading.traced, signature, data, summary, host, reading)
        check_summary(setup.summary)
        if isinstance(problem.distance, CheckedDistance) and setup.summary is not None:
            problem.distance._check_observed(setup.summary)
        return setup

    def findings(self) -> dict[str, Any]:
        """What the result must say of the data and the simulator, for `wording.annotated`."""
        source = self.comparison or self.reading
        return source.findings() if source else {}

    def has_noise(self) -> bool:
        """As far as the calls so far have shown."""
        return self.comparison is None or self.comparison.noise.findings().get("has_noise", True)

    @property
    def host_simulator(self) -> HostSimulator | None:
        simulator = self.given.simulator if isinstance(self.given, Problem) else None
        return simulator if isinstance(simulator, HostSimulator) else None

    def backend(
        self, job: Job, batch_size: int, mesh: DeviceMesh | None, max_draws: float = math.inf
    ) -> Backend:
        if self.host_simulator is None or self.comparison is None:
            return DeviceBackend(job, batch_size, mesh)
        require_no_mesh(mesh)
        return HostBackend(job, self.host_simulator, self.comparison, batch_size, max_draws)
