"""``solver="bcd"``: the paper's block coordinate descent, BCD-IC, and its accelerations.

``relaxation`` holds Algorithm 2, and is the place to start reading. Each of its lines calls into
``free_set`` or ``steps``, which get columns of ``W`` from ``solves``. ``schedules`` orders the
sweeps, ``check`` measures the result, and ``solver`` runs the two until the result is good enough.
Choices that affect only time and memory are in ``policy``.

``A`` is the precision, ``W`` its inverse, ``I`` a block of variables, and ``N`` their neighbours.
"""
