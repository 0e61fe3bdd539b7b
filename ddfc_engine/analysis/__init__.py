"""What an engineer asks of a loop before trusting it: its controller, its margins and its rivals.

NumPy and SciPy only, and nothing else in the engine imports it. Import the module that you need.
"""
