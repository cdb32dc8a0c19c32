"""The differences of energy, in Eh, by which states are compared."""

SAME_SOLUTION = 1e-7  # two converged runs that agree so closely have reached one solution
TURNED = 1e-4  # a smaller gain comes of turning an open shell on the real grid
TURNED_AT_MOST = 3e-4  # and this is the most that it can be worth
FITTED = 2e-4  # the error of the model's fitted integrals, in the energy of a state near its centre
AS_LOW = 5e-4  # a state that the model puts lower by less is not worth a real build
PROMISED = 1e-3  # the least gain for which rule 2 says that a run leaves its state
ON_GRID = 2e-3  # what turning an open shell can seem to gain or cost on the model's coarse grid
MISPLACED = 0.01  # the most by which the model has been seen to misplace a state
NEAR = 0.03  # a state this near the lowest is a start for hops too, and finding one prolongs a search
HOPELESS = 0.02  # a relaxation that will end so far above the states of interest is given up
