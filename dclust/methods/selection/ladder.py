"""Solutions for many K on one sample, each started from its neighbour's."""

from collections.abc import Iterable

from dclust.engine.randomness import Draws
from dclust.methods.kmeans.breathing import breathe, breathe_in, breathe_out, polished, splits
from dclust.methods.kmeans.sample import SampleSolver, Solution


class Ladder:
    """Climbing past a K and coming down to it again is one deep breath, which all K share."""

    def __init__(self, solver: SampleSolver, draws: Draws) -> None:
        self.solver, self.draws = solver, draws
        self.solutions = {1: solver.assess(solver.geometry.grand_centre[None])}
        self._refined = {1}

    @property
    def errors(self) -> dict[int, float]:
        return {count: solution.error for count, solution in sorted(self.solutions.items())}

    def climb(self, counts: Iterable[int]) -> None:
        """Solve these K too, up to the number of distinct rows."""
        most = len(self.solver.rows)
        new = sorted({min(count, most) for count in counts} - set(self.solutions))
        if not new:
            return
        solution = self.solutions[max(count for count in self.solutions if count < new[0])]
        for count in new:
            solution = self.solutions[count] = self._resized(solution, count)
        solution = self._resized(solution, min(new[-1] + 2 + new[-1] // 8, most))
        for count in reversed(new):
            self._offer(self._resized(solution, count))
            solution = self.solutions[count]

    def refine(self, count: int) -> bool:
        """Search harder at one K, and pass the gain on to its neighbours. False if that has been done."""
        if count in self._refined:
            return False
        self._refined.add(count)
        self._offer(breathe(self.solver, polished(self.solver, self.solutions[count]), self.draws))
        for step in (-1, 1):
            near = count + step
            while near > 1 and near in self.solutions:
                earlier = self.solutions[near].error
                self._offer(polished(self.solver, self._resized(self.solutions[near - step], near)))
                if self.solutions[near].error > earlier * 0.99:
                    break
                near += step
        return True

    def _offer(self, solution: Solution) -> None:
        if solution.error < self.solutions[solution.n_clusters].error:
            self.solutions[solution.n_clusters] = solution

    def _resized(self, solution: Solution, count: int) -> Solution:
        while (now := solution.n_clusters) < count:
            new = splits(self.solver, solution, min(count - now, now), self.draws)
            solution = breathe_in(self.solver, solution, new)
        while (now := solution.n_clusters) > count:
            solution = breathe_out(self.solver, solution, min(now - count, now // 2))
        return solution
