"""Decide who gets a keyword: the notion, the solver, or the function that the user called.

A call such as ``dm.evaluate(notion, candidates, X, n_jobs=2, effort="fast", weights=w)`` mixes keywords for
all three. The function keeps the keywords that its signature names. Any other keyword goes to the notion if
the notion's signature names it, else to the solver if `Problem.solve` takes it, and else to the notion.

The decorator `takes_notion` handles the keywords that two of them name, and `DepthFunction` divides the
rest. See "Keywords of the analyses" in ``docs/language.md``.
"""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.settings import Settings

Function = TypeVar("Function", bound=Callable[..., Any])

# These are all the keywords of `Problem.solve`, and so the keys that ``solve_options`` may have.
_SOLVE_OPTIONS = list(inspect.signature(Settings).parameters)
# These keywords go to the solver unless the notion names them. ``warm_start`` is left out, because a notion
# that fits a model may take it through ``**options``, where no signature shows it.
SOLVER_KEYWORDS = [name for name in _SOLVE_OPTIONS if name != "warm_start"]


def takes_notion(*passed_on: str, notion_first: tuple[str, ...] = ()) -> Callable[[Function], Function]:
    """Decorate a function that has a parameter ``notion``, so that the notion gets the keywords it names.

    A keyword that both the notion and the solver name is bound to the notion before the function sees it. Any
    other keyword that both the notion and the function name is refused, unless a ``functools.partial`` has
    given the notion its own value. `passed_on` lists further keywords that count as the function's, because
    it hands them on to another analysis. The function's keywords in `notion_first` go to a notion that names
    them, unless a partial has set them. They were added after programs could pass them on to a notion.

    Each warning about an input is given once for the whole call. One decorated function should call another
    through ``inspect.unwrap``, so that the keywords are not divided twice.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        position = list(signature.parameters).index("notion")
        keyword_only = {p.name for p in signature.parameters.values() if p.kind is p.KEYWORD_ONLY}
        function_keywords = (keyword_only | set(passed_on)) - set(SOLVER_KEYWORDS)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if "notion" in keywords and len(arguments) > position and callable(arguments[position]):
                # This keyword is the notion's own, as for ``dm.catalog.integrated``.
                outer = functools.partial(arguments[position], notion=keywords.pop("notion"))
                arguments = (*arguments[:position], outer, *arguments[position + 1 :])
            given = signature.bind(*arguments, **keywords).arguments
            notion = given["notion"]
            if not callable(notion):
                raise InputError(
                    f"The notion is {notion!r:.60}. Pass a function, such as dm.catalog.halfspace."
                )
            named, preset = _keyword_names(notion, _positional_count(given))
            both = (named - preset) & function_keywords & set(keywords)
            clashes = sorted(both - set(notion_first))
            if clashes:
                raise InputError(
                    f"Both {function.__name__} and the notion have a keyword {clashes[0]}. Give the notion "
                    f"its own with functools.partial(notion, {clashes[0]}=...); {function.__name__} then "
                    "takes the one in the call."
                )

            shared = {key: keywords.pop(key) for key in SOLVER_KEYWORDS if key in named and key in keywords}
            shared |= {key: keywords.pop(key) for key in both}
            _check_solver_keywords(keywords)
            if shared:
                rebound = signature.bind(*arguments, **keywords)
                rebound.arguments["notion"] = functools.partial(notion, **shared)
                arguments = rebound.args
                keywords = rebound.kwargs
            try:
                with notices.collecting() as messages:
                    return function(*arguments, **keywords)
            finally:
                for message in messages:
                    notices.warn(message)

        return call  # type: ignore[return-value]

    return decorate


def _positional_count(given: Mapping[str, Any]) -> int:
    """Return how many of the notion's first parameters the candidate and the data fill.

    `given` holds the arguments of the decorated function, whose data is one array ``Z`` or a tuple ``data``.
    """
    if "Z" in given:
        return 2
    return 1 + len(given.get("data", ()))


def _check_solver_keywords(keywords: dict[str, Any]) -> None:
    """Refuse unknown or repeated ``solve_options``, and a ``bound`` that cannot be meant for the solver."""
    solve_options = keywords.get("solve_options")
    if not isinstance(solve_options, Mapping | None):
        raise InputError(f"solve_options is {solve_options!r:.60}. Pass a dict, such as {{'seed': 1}}.")
    for name in solve_options or {}:
        if name not in _SOLVE_OPTIONS:
            known = ", ".join(_SOLVE_OPTIONS)
            raise InputError(f"solve_options has {name!r}, which is unknown. Use {known}.")
        if name in keywords and name in SOLVER_KEYWORDS:
            raise InputError(
                f"{name} is given both as a keyword and in solve_options, and the notion does not name it. "
                "Give it once, or add it to the notion's signature."
            )
    bound = keywords.get("bound")
    if bound is not None and not (isinstance(bound, numbers.Integral | np.bool_) and bound in (0, 1)):
        # The solver would read any number as True, and a notion that hides its signature would never get it.
        raise InputError(
            f"bound={bound!r:.60} would go to the solver, which takes True or False. "
            "If it is for the notion, name it in the notion's signature."
        )


def _keyword_names(function: Any, positional_count: int) -> tuple[set[str], set[str]]:
    """Return the keywords that a callable names, and those of them that a ``functools.partial`` has set.

    The first `positional_count` parameters are left out, whatever their names. The signature is read through
    partials, bound methods, and wrappers that take ``**keywords``.
    """
    if isinstance(function, functools.partial):
        named, preset = _keyword_names(function.func, positional_count + len(function.args))
        return named | set(function.keywords), preset | set(function.keywords)
    if inspect.ismethod(function):
        return _keyword_names(function.__func__, positional_count + 1)
    try:
        parameters = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):
        parameters = [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
    named = {p.name for p in parameters[positional_count:] if p.kind is p.POSITIONAL_OR_KEYWORD}
    named |= {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
    preset = set()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        # The callable may hand the other keywords on to a function that it wraps.
        wrapped = getattr(function, "__wrapped__", None)
        if wrapped is None and inspect.ismethod(function.__call__):
            wrapped = function.__call__
        if wrapped is not None:
            named_by_wrapped, preset = _keyword_names(wrapped, positional_count)
            named |= named_by_wrapped
    return named, preset
