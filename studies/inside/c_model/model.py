"""A receiver with its values, as the C model sees it."""

from typing import NamedTuple, cast

from duidd.core.compiler.integer.mixing import Mix, Source
from duidd.core.graph.datapath import Datapath, sources_in
from duidd.core.graph.integers import IntegerStage
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.stages import Stage

_MIXES = {"opening": "opening_prior", "renewed": "renewed_prior", "decoder_input": "to_decoder"}


class WeightedSum(NamedTuple):
    """As `struct mix`."""

    terms: list[tuple[str, int]]  # a buffer of LLRs, and its weight
    shift: int
    bits: int


class Model:
    def __init__(self, receiver: Receiver, values: Values) -> None:
        self.receiver, self.values, self.link = receiver, values, receiver.link
        self.bound = {stage: cast(IntegerStage, stage.integers).bind(values) for stage in receiver.stages}
        self._weights = {stage: self._weights_in(stage) for stage in receiver.stages}
        sources = [{mix: list(each) for mix, each in own.items()} for own in self._weights.values()]
        self.datapath = Datapath(receiver.stages, self.link, sources)

    def _weights_in(self, stage: Stage) -> dict[str, dict[Source, int]]:
        """By mix and source. A weight of zero keeps its term, and the first stage's history is all zeros."""
        found = {}
        for name, sources in sources_in(stage).items():
            mix: Mix | None = getattr(self.bound[stage], name)
            has_history = stage.number > 1 or name == "renewed"
            terms = [each for each in (mix.terms if mix else ()) if has_history or each.source[1] is None]
            found[name] = dict.fromkeys(sources, 0) | {each.source: each.weight for each in terms}
        return found

    def buffer_of(self, stage: Stage, kind: str) -> str:
        """Where the stage's own LLRs go, as a constant of `enum llr_buffer`."""
        return self.datapath.buffer_of(stage, (kind, None)).upper()

    def sums(self, stage: Stage) -> dict[str, WeightedSum]:
        """By their names in `struct stage`. LLRs that keep their units are carried over with the weight 1."""
        bound, found = self.bound[stage], {}

        def add(role: str, name: str, weights: dict[Source, int], mix: Mix | None, bits: int) -> None:
            terms = [(self.datapath.buffer_of(stage, each, name).upper(), weights[each]) for each in weights]
            found[role] = WeightedSum(terms, mix.shift if mix else 0, bits)

        for name, role in _MIXES.items() if stage.detector else ():
            result = bound.formats.decoder_input if name == "decoder_input" else bound.prior_format
            add(role, name, self._weights[stage].get(name, {}), getattr(bound, name), result.bits)
        for kind, mix in bound.carried._asdict().items():
            weights: dict[Source, int] = {(kind, -1): mix.terms[0].weight if mix else 1}
            add(
                f"carried_{kind}",
                "",
                weights if stage.number > 1 else {},
                mix,
                getattr(bound.formats, kind).bits,
            )
        return found
