"""The compiled round. Read round.py first; docs/method.md has the equations.

Nothing here allocates or raises, and an agent's round reads only its own rows and its
neighbours' messages. That is why results depend neither on the batch nor on the number of threads.
"""
