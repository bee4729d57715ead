"""What is done with any notion: evaluate it, maximise it, and test with it.

Each subpackage holds one subject.

- `evaluation` computes the depths of many candidates, for `depthmodel.evaluate`.
- `deepest` searches for the candidate of greatest depth, for `depthmodel.deepest`.
- `inference` has the tests, the confidence regions and the comparison of estimators.
- `tukey` has the median, the regions and the bagplot of halfspace depth.

The modules beside them are shared. Start with `depth_function`, which turns a notion and its data into a
function of the candidate. `keywords` divides a call's keywords between the notion and the solver, and
`candidates` reads candidates out of their containers. `final_solve` confirms the depth of an estimate that a
search has chosen, and `deepest_result` holds what such a search returns.
"""
