"""Decide who gets a keyword: the notion, the solver, or the function that was called."""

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
_SOLVE_OPTIONS = list(inspect.signature(Settings).parameters)
# A notion that fits something may take a warm_start through **options, where no signature shows it.
SOLVER_KEYWORDS = [name for name in _SOLVE_OPTIONS if name != "warm_start"]


def takes_notion(*passed_on: str) -> Callable[[Function], Function]:
    """Decorate a function of a notion, so that the notion gets the keywords that it names.

    Those that the solver also has are bound to the notion before the function sees them. Those that the
    function has, or passes on under the names `passed_on`, are refused. A warning about an input
    comes once for the whole call. One such function calls another through ``inspect.unwrap``.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = {p.name for p in signature.parameters.values() if p.kind is p.KEYWORD_ONLY}
        own = (own | set(passed_on)) - set(SOLVER_KEYWORDS)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            given = signature.bind(*arguments, **keywords).arguments
            notion = given["notion"]
            if not callable(notion):
                raise InputError(
                    f"The notion is {notion!r:.60}. Pass a function, such as dm.catalog.halfspace."
                )
            # The candidate and the data fill the notion's first parameters, whatever their names.
            filled = 2 if "Z" in given else 1 + len(given.get("data", ()))
            named, bound = _parameters(notion, filled)
            if clashes := sorted((named - bound) & own & set(keywords)):
                raise InputError(
                    f"Both {function.__name__} and the notion have a keyword {clashes[0]}. Give the notion "
                    f"its own with functools.partial(notion, {clashes[0]}=...); {function.__name__} then "
                    "takes the one in the call."
                )
            shared = {key: keywords.pop(key) for key in SOLVER_KEYWORDS if key in named and key in keywords}
            _check_solver_keywords(keywords)
            if shared:
                rebound = signature.bind(*arguments, **keywords)
                rebound.arguments["notion"] = functools.partial(notion, **shared)
                arguments, keywords = rebound.args, rebound.kwargs
            try:
                with notices.holding() as held:
                    return function(*arguments, **keywords)
            finally:
                for message in held:
                    notices.warn(message)

        return call  # type: ignore[return-value]

    return decorate


def _check_solver_keywords(keywords: dict[str, Any]) -> None:
    solve_options, bound = keywords.get("solve_options"), keywords.get("bound")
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
    if bound is not None and not (isinstance(bound, numbers.Integral | np.bool_) and bound in (0, 1)):
        # Any number would pass for True, and a notion that hides its signature would miss it in silence.
        raise InputError(
            f"bound={bound!r:.60} would go to the solver, which takes True or False. "
            "If it is for the notion, name it in the notion's signature."
        )


def _parameters(function: Any, filled: int) -> tuple[set[str], set[str]]:
    """Return the keywords that a callable names after `filled` arguments, and those a partial has set."""
    if isinstance(function, functools.partial):
        named, bound = _parameters(function.func, filled + len(function.args))
        return named | set(function.keywords), bound | set(function.keywords)
    if inspect.ismethod(function):
        return _parameters(function.__func__, filled + 1)
    try:
        parameters = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):
        parameters = [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
    named = {p.name for p in parameters[filled:] if p.kind is p.POSITIONAL_OR_KEYWORD}
    named, bound = named | {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}, set()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        # It may hand the other keywords on to a function that it wraps.
        wrapped = getattr(function, "__wrapped__", None)
        if wrapped is None and inspect.ismethod(function.__call__):
            wrapped = function.__call__
        if wrapped is not None:
            inner, bound = _parameters(wrapped, filled)
            named |= inner
    return named, bound
