"""From a call to its method. Any method but the steps is imported when it is chosen."""

from torch_atgm.matching import Matching
from torch_atgm.modes import run_eagerly
from torch_atgm.options import Options
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.pipeline.step_fields import StepFields


def run_method(inputs: Inputs, options: Options, settings: Settings) -> Matching:
    if inputs.needs_steps is not None:
        options.check_steps(inputs.needs_steps)
    if options.method == "frank_wolfe" or options.feature_dim is not None or inputs.needs_steps is not None:
        return _fields_of_steps(inputs, options).run(inputs, options, settings)
    return run_eagerly(_run_on_host, inputs, options, settings)


def _fields_of_steps(inputs: Inputs, options: Options) -> type[StepFields]:
    if options.motion != "smooth":
        from torch_atgm.pose.method import MotionFields

        return MotionFields
    if inputs.x_edges is not None:
        from torch_atgm.graphs.method import GraphFields

        return GraphFields
    return StepFields


def _run_on_host(inputs: Inputs, options: Options, settings: Settings) -> Matching:
    if options.method == "paper":
        from torch_atgm.paper.method import run_paper

        return run_paper(inputs, options, settings)
    from torch_atgm.search.method import run_default

    return run_default(inputs, options, settings)
