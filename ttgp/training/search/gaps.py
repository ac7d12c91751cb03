"""The search on data with gaps, uneven noise or a long axis."""

from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.imputation import Imputer
from ttgp.training.search.base import Search
from ttgp.training.search.maps import along_major_axes, on_maps
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.selection import Selection
from ttgp.training.search.starts import paired, patterned
from ttgp.whitening.choice import choose_whitener
from ttgp.whitening.neighbours.whitener import screening_loss


def search_with_gaps(search: Search) -> Process:
    """Choose a model on the cells' regressions, or on completed fields where the bases suit the data better.

    A pilot settles which. It has a fine and a broad term if it may: one alone misjudges both form and neighbours.
    """
    objective, problem, pair = search.objective, search.problem, paired(search.guesses[0])
    selection = search.on_regressions(pair)
    starts = search.guesses[0] if search.terms[-1] == 1 else [pair, *patterned(pair, objective)]
    pilot = selection.multistart.descend(starts, finalists=1)[0]
    selection.multistart.hold(pilot)
    if selection.multistart.is_late:
        return _extended(selection, pilot.gp)
    data, covariance = problem.observations(pilot.gp), problem.covariance(pilot.gp, gradient=False)
    is_local = data.count <= thresholds.DENSE_SEARCH_CELLS or choose_whitener(data, covariance)[0].is_local
    is_screened = is_local or screening_loss(covariance, data) <= thresholds.SCREENING_LOSS
    starts = [pilot.gp, *(on_maps(pilot.gp, objective) if search.chooses_families and is_screened else ())]
    if len(starts) > 1 or is_local:
        selection = search.on_regressions(pilot.gp)
        best = selection.best_of(starts)
        if is_local or problem.bind(best.gp).has_maps:
            return along_major_axes(_extended(selection, best.gp))
    imputer = Imputer(search.sample, pilot.gp)
    selection = search.on(objective.on(imputer.completed(pilot.gp)))
    selection.completion = lambda gp: MultiStart(objective.on(imputer.completed(gp)), search.run)
    return objective.resolvable(_extended(selection, pilot.gp))


def _extended(selection: Selection, start: Process) -> Process:
    """Return the best model found from a start that is nearly right but for its families and further terms."""
    return selection.conclude(selection.grown(selection.climb(selection.best_of([start]))))
