"""Adapts the library's errors, warnings and notes to the command line.

They name options in place of Python arguments, omit source locations, and print in any encoding.
"""

import argparse
import codecs
import difflib
import io
import logging
import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from torchamp._files import split_variable

# Patterns that match advice for Python callers, and what replaces each on the command line.
_ADVICE = {
    r"Pass y > 0 for the signs of analogue.*": "Add --unquantized for analogue values, or --edges "
    "or --bits for bin numbers.",
    r"If the zeros come from sign\(0\).*": "Replace the zeros, or leave them out with --mask.",
    r"Pass ±1±1j, or y.real for real data": "Save real signs as real numbers",
    r"pass codes: .*": "add --codes with odd (for ±1, ±3), signed or a list. For analogue values, "
    "use --unquantized alone.",
    r"Give codes one": "Give --codes one",
    r"Pass I \+ 1j\*Q as y.*": "If the file holds I and Q, add --iq columns or --iq interleaved.",
    r"pass a mask that is False": "give a --mask that is 0",
    r"Use `interval` to see which entries differ from zero": "Use --error-map instead",
    r"Pass y\.real": "Leave out --real",
    r"pass real=True": "add --real",
    r"use Gaussian\(\)": "use --unquantized",
    r"Leave out thresholds, and start the offset there": "Give that value to --offset instead",
    r"go in thresholds": "go in --thresholds",
    r'Use algorithm="gamp", or give.*': "Use --algorithm gamp.",
    r"Give the operator an `svd` method, or use the default prior": "Use the default prior",
    r"Dither the comparator and give its thresholds": "Dither the comparator and give --thresholds",
    r", or None for no limit": "",
    r"or use float64": "or save it in double precision",
    r"; see Solution\.(\w+)": r"; see \1 in a .npz or .mat output",
    r"with this A and channel": "with this matrix and these quantiser options",
    r"Build one as it was built for saving.*": "Run it with `torchamp predict` and its config.",
    r"Give (the )?Denoiser, or torchamp\.load,": "Give --shape",
    r"or a picture's\.": "or a picture's. For a capture without a header, add --raw or --packed.",
    r"so it is not read as raw values": "so leave out --raw",
}
_ARGUMENT = re.compile(
    r"(max_iterations|tries|covariates|fault_rate|bits|step|edges|codes|offset|white)\b"
)
_MOST_NOTES_OF_A_KIND = 10  # a folder of pictures could otherwise give one for each picture
_PLAIN = {"\N{MINUS SIGN}": "-", "\N{DOUBLE VERTICAL LINE}": "|", "\N{SQUARE ROOT}": "sqrt"}


def for_shell(message: str, words: Sequence[str]) -> str:
    """Reword `message` to name options. A file name from the command line `words` is not one."""
    files = [word.rpartition("=")[2] if word.startswith("--") else word for word in words]
    names = [*files, *(str(split_variable(file)[0]) for file in files)]
    starts_with_a_file = any(message.startswith((f"{name}:", f"{name} ")) for name in names)
    if (match := _ARGUMENT.match(message)) and not starts_with_a_file:
        message = f"--{match[1].replace('_', '-')}{message[match.end() :]}"
    for python, shell in _ADVICE.items():
        message = re.sub(python, shell, message)
    return message


class Parser(argparse.ArgumentParser):
    """A parser that suggests the nearest known option for a mistyped one."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._words = sys.argv[1:] if args is None else list(args)
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        known = self._option_string_actions
        for word in (word.partition("=")[0] for word in self._words if word.startswith("--")):
            if word not in known and (near := difflib.get_close_matches(word, known, 1, 0.7)):
                super().error(f"{message}. For {word}, did you mean {near[0]}?")
        super().error(message)


@contextmanager
def on_terminal(translate: Callable[[str], str]) -> Iterator[None]:
    """Print the library's log notes and warnings, such as which parts of a file it left out."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"warning: {translate(str(message))}", file=sys.stderr)

    logger, handler = logging.getLogger("torchamp"), logging.StreamHandler()
    seen: dict[str, set[str]] = {}
    handler.setFormatter(logging.Formatter("note: %(message)s"))

    def is_new(record: logging.LogRecord) -> bool:
        count = len(alike := seen.setdefault(record.msg, set()))
        alike.add(record.getMessage())
        if count == _MOST_NOTES_OF_A_KIND:
            record.msg += " (no more notes of this kind are shown)"
        return count < len(alike) and count <= _MOST_NOTES_OF_A_KIND

    handler.addFilter(is_new)
    level, shown = logger.level, warnings.showwarning
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = shown
        logger.removeHandler(handler)
        logger.setLevel(level)


def spell_out_what_cannot_be_printed() -> None:
    """Where the output's encoding lacks a character, write κ as kappa, and so on."""
    codecs.register_error("torchamp-spell", _spelled)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="torchamp-spell")


def _spelled(error: Any) -> tuple[str, int]:
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    folded = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    plain = name.split()[-1].lower() if name.startswith("GREEK") else folded
    return plain or _PLAIN.get(character, "?"), error.start + 1
