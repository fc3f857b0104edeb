"""``method.sieve.dim=adaptive``: the dimension and the uniform bands of Chen, Christensen and Kankanala.

lepski.py
    The rule, for one sample: the candidates, the test between them, and the bands' critical values.
method.py
    The method around it, which checks the keys and fits each sample at the dimension that it has chosen.
"""
