"""The contract of each kind of block, as checks. A check raises `Breach` with the way to mend it."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import Catalog
from duidd.core.patterns.syntax import Word
from duidd.core.support.errors import InputError
from duidd.registry.conformance import formats, link_blocks, on_air, steps
from duidd.registry.conformance.subject import Breach, Subject
from duidd.registry.declarations import idle_declarations


@dataclass(frozen=True)
class Check:
    plugin: str
    check: str
    passed: bool
    message: str


def declarations(subject: Subject) -> None:
    for text in idle_declarations(subject.block):
        raise Breach(text)


def check_block(
    block: type[Block], word: Word, overrides: Mapping[str, Any], catalog: Catalog, pattern: str | None = None
) -> list[Check]:
    """`word` gives the block's options, and `overrides` change the small link on which it is tried.

    `pattern` is the receiver for a block that is no step itself.
    """
    checks = {**steps.CHECKS, **link_blocks.CHECKS, **on_air.CHECKS, **formats.CHECKS}[block.kind]
    checks = [*checks, *[declarations] * bool(idle_declarations(block))]
    results = []
    with tempfile.TemporaryDirectory() as folder:
        subject = Subject(block, word, overrides, catalog, Path(folder), pattern)
        for check in checks:
            try:
                passed, message = True, check(subject) or ""
            except InputError:
                raise
            except Breach as breach:
                passed, message = False, str(breach)
            except Exception as error:
                passed, message = False, f"it raised {type(error).__name__}: {str(error).strip()[:400]}"
            results.append(Check(f"{block.kind} {block.name}", check.__name__, passed, message))
            if not passed and check.__name__ == "shapes":  # the others would only repeat this
                break
    return results
