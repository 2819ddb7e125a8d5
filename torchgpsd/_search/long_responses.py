"""When to go on from the dense solver to the matrix-free one, and with how many taps."""

from dataclasses import replace

from torchgpsd._inference import matrix_free
from torchgpsd._search.first_look import reach_of_response
from torchgpsd._search.search import Search
from torchgpsd._search.space import Space


def longer_space(search: Search) -> Space | None:
    """A matrix-free search space if the response outlasts the dense solver's taps; else None.

    That shows in the residual's correlation with the input, or in given lags that are all in use.
    """
    space, data, best, most = search.space, search.data, search.best, search.settings.most_taps
    structure = best.structure
    if space.is_long or not (space.may_be_long(data) and best.model.is_stable):
        return None
    pairs = zip(space.lags, space.first_taps, strict=True)
    has_room = any(given and given > first for given, first in pairs)
    if not has_room and (None not in space.lags or max(data.lengths) < 4 * most):
        return None
    residuals = best.observation.on_clock([each[None] for each in search.solved(best).residuals()])
    reach = reach_of_response(data, [each[0] for each in residuals])
    ends = [lag - delay for lag, delay in zip(reach, structure.delays, strict=True)]
    if max(ends) <= most and not (has_room and 2 * sum(structure.taps) > most):
        return None
    least = matrix_free.fewest_taps(data) + 1
    taps = tuple(given or max(end, least) for given, end in zip(space.lags, ends, strict=True))
    return replace(space, delay=structure.delays).long(taps)
