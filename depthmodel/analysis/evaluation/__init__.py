"""The depths of many candidates under one notion.

Start with `evaluate`, which is the public function: it reads the candidates, labels the depths and reports
the failures. `candidate_list` decides how each candidate is solved, and divides the work between the workers.
`outcomes` holds what a worker does with one candidate or with a block of them. The section "What is searched
together" of ``docs/limits.md`` describes the methods.
"""
