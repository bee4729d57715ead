"""The methods that compute a depth from its canonical form. None of them knows of any notion.

A search offers directions, whose counts bound the depth from above. A proof bounds it from below. The
depth is exact once the two bounds meet. Read these files first:

- ``method.py`` has the base class of every search and proof, and ``methods.py`` lists the built-in ones.
- ``task.py`` has what a method is given, and ``incumbent.py`` keeps the two bounds.
- ``schedule.py`` decides which methods run, in which order, and for how much work. It uses ``blocks.py``
  to split a count whose coordinates fall into separate blocks, and ``relaxation.py`` to bound one that is
  not linear.

The methods themselves are in ``search/``, ``proofs/`` and ``zero_depth.py``. They share the slack step in
``slack/``, the sets in ``direction_sets/``, the changes of basis in ``coordinates/``, and the
simplifications in ``reductions/``. The folder ``batching/`` solves many problems of one shape at once.
"""
