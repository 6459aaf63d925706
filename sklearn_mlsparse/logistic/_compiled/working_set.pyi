from .._design.variable_set import VariableSet
from .._problem.iterate import Problem

class WorkingSet:
    def __init__(self, problem: Problem, variables: VariableSet, by_pairs: bool) -> None: ...
