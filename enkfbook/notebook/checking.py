"""Try a student's function on examples, and say what is wrong with it."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np

Named: TypeAlias = Mapping[str, Any]


def check(
    function: Callable[..., Any],
    examples: Sequence[Sequence[Named]],
    *,
    hint: str = "",
    quiet: bool = False,
) -> bool:
    """Print and return whether ``function`` gets every example right.

    An example is a pair of dictionaries: the arguments, which are passed
    in order with lists as arrays, and the right results, in order. Give
    those to six digits, of which four must agree. Several results are
    returned as a tuple, and each is a real number or an array of them.
    No argument may be changed.

    The first failure is shown, with the likely mistake if one is found,
    and otherwise with ``hint``. ``quiet`` prints nothing. A function that
    raises ``NotImplementedError`` is not written yet. Any other error is
    raised as it is, with a note of the arguments' shapes.
    """
    if not examples or not all(right for _, right in examples):
        raise ValueError("examples needs pairs (arguments, right results)")
    name = getattr(function, "__name__", "The function")
    try:
        faults = (_fault(function, a, b, hint) for a, b in examples)
        fault = next(filter(None, faults), "")
    except NotImplementedError as error:
        stub = traceback.extract_tb(error.__traceback__)[-1].name
        fault = (
            f"needs {stub}, which " * (stub != name) + "is not written yet."
        )
    if not quiet:
        print(name, fault or f"passes all {len(examples)} examples.")
    return not fault


def _fault(function: Any, given: Named, right: Named, hint: str) -> str:
    """What to tell the student about one example; nothing if it passes."""
    arguments = _fresh(given)
    try:
        result = function(*arguments.values())
    except Exception as error:
        shapes = {name: np.shape(value) for name, value in given.items()}
        error.add_note(f"The check's arguments had the shapes {shapes}.")
        raise
    for name, value in arguments.items():
        if not np.array_equal(value, given[name]):
            return f"changes its argument {name}. Use a = a + b, not a += b."
    results = _parts(result, len(right))
    if len(results) != len(right) or any(part is None for part in results):
        return f"should end with: return {', '.join(right)}"
    for name, part in zip(right, results, strict=True):
        if isinstance(part, list):  # later steps do arithmetic with it
            return "gives a list. Make it an array, with np.array."
        if not _is_real(part):
            what = "NaN, or what is not real numbers"
            return f"gives {what}. {hint}\n\nYour {name} =\n{part}"
        if not _same(part, right[name]):
            hints = _hints(function, given, right, name, results)
            shown = {**given, f"Your {name}": part}
            shown[f"The right {name}"] = right[name]
            lines = [f"{k} =\n{np.asarray(v)}" for k, v in shown.items()]
            advice = next(hints, hint or "Work this example by hand.")
            return "\n".join([f"is not right yet. {advice}\n", *lines])
    return ""


def _hints(
    function: Any, given: Named, right: Named, name: str, results: tuple
) -> Iterator[str]:
    """Explanations of the wrong result ``name``, the plainest first."""
    place = list(right).index(name)
    yours, wanted = np.asarray(results[place]), np.asarray(right[name])
    if any(_same(other, wanted) for other in filter(_is_real, results)):
        yield f"Return the results in the order {', '.join(right)}."
    if _same(yours.T, wanted):
        yield f"Your {name} is the transpose of the right one."
    if yours.shape != wanted.shape:
        shapes = f"the shape {yours.shape}, and needs {wanted.shape}"
        yield f"Your {name} has {shapes}. Check each axis."
    factors = {"a sign": -1, "a factor of 2": 2, "a factor of 1/2": 0.5}
    for N in {size for v in given.values() for size in np.shape(v)} - {1, 2}:
        factors[f"a factor of {N}/{N - 1} (N or N - 1?)"] = N / (N - 1)
        factors[f"a factor of {N - 1}/{N} (N or N - 1?)"] = (N - 1) / N
        factors[f"a factor of {N} (a sum or a mean? which axis?)"] = N
        factors[f"a factor of 1/{N} (a sum or a mean? which axis?)"] = 1 / N
    for words, factor in factors.items():
        if _same(yours / factor, wanted):
            yield f"Your {name} is out by {words}."

    def mends(argument: str, undo: Any) -> bool:
        """Whether a change to one argument makes the result right."""
        with suppress(Exception), np.errstate(all="ignore"):
            changed = _fresh({**given, argument: undo(given[argument])})
            parts = _parts(function(*changed.values()), len(right))
            return _same(parts[place], wanted)
        return False

    # A slip in the use of one argument is undone by the opposite slip.
    slips = {k: partial(np.multiply, 1 / v) for k, v in factors.items()}
    for words, undo in {"a transpose": np.matrix_transpose, **slips}.items():
        if suspects := [key for key in given if mends(key, undo)]:
            yield f"Look for {words} in a term with {' or '.join(suspects)}."


def _fresh(given: Named) -> dict[str, Any]:
    return {k: np.array(v) if np.ndim(v) else v for k, v in given.items()}


def _parts(result: Any, count: int) -> tuple:
    several = count > 1 and isinstance(result, tuple | list)
    return tuple(result) if several else (result,)


def _is_real(value: Any) -> bool:
    with suppress(TypeError, ValueError):  # not an array of numbers
        return bool(np.all(np.isfinite(value)) and np.isrealobj(value))
    return False


def _same(yours: Any, right: Any) -> bool:
    rounding = 1e-6 * np.abs(right).max()
    alike = np.shape(yours) == np.shape(right)
    return alike and np.allclose(yours, right, rtol=1e-4, atol=rounding)
