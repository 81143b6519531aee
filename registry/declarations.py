"""What a plugin declares although its kind has no use for it."""

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import KINDS, STEP_KINDS

_PARAMETERS = "only steps of a pattern are trained; use options, or write a refiner"
_SEARCH = "a search varies only the steps of a pattern"

# Each declaration, the kinds on which it acts, and what to tell the others.
_ACTS_ON: dict[str, tuple[tuple[str, ...], str]] = {
    "Options": (tuple({*KINDS} - {"recording", "log"}), "a format is chosen by its files, and not by name"),
    "parameters": (STEP_KINDS, _PARAMETERS),
    "shares_parameters": (STEP_KINDS, _PARAMETERS),
    "search_options": (STEP_KINDS, _SEARCH),
    "search_savings": (STEP_KINDS, _SEARCH),
    "search_iterations": (STEP_KINDS, _SEARCH),
    "search_edits": (STEP_KINDS, _SEARCH),
    "searched_by_default": (STEP_KINDS, _SEARCH),
    "default_iterations": (STEP_KINDS, "only a step takes a count"),
    "cost": ((*STEP_KINDS, "estimator", "waveform", "impairment"), "costs count the receiver's work alone"),
    "uses_pilots": (
        ("detector", "refiner", "estimator"),
        "only detectors and refiners can ask for the pilots",
    ),
    "time_varying": (("channel", "refiner"), "only a channel or a refiner can change within a frame"),
    "power_control": (("channel",), "it scales a channel"),
    "oracle": (("detector", "estimator"), "only a detector or an estimator can be a bound"),
    "adapts_work": (("detector", "decoder"), "only a detector or a decoder can report its work"),
    "needs_symbols": (("detector",), "it says what a detector cannot do behind a linear waveform"),
    "carries_pilots": (("waveform",), "only a waveform can put pilots on the data"),
    "needs_pilot_symbols": (("estimator",), "a step says so by `uses_pilots`"),
    "succeeded": (("decoder",), "only a decoder ends a pass early"),
}


def idle_declarations(block: type[Block]) -> list[str]:
    """A message for each."""
    own = {
        name for base in block.__mro__ if not base.__module__.startswith("duidd.core.") for name in vars(base)
    }
    messages = [
        f"the {block.kind} '{block.name}' declares `{name}`, which has no effect: {reason}"
        for name, (kinds, reason) in _ACTS_ON.items()
        if name in own and block.kind not in kinds
    ]
    if block.kind == "scheduler" and "parameters" in own:
        messages.append(f"the scheduler '{block.name}' declares `parameters`, but an order cannot be trained")
    return messages
