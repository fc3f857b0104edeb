"""A world like a fit's data, in which its method can be tried: a DGP's config, and the rows that it draws.

===========  ==============================================================================
`making`     Takes the steps below, or refuses a fit for which no world can be made.
`truth`      Chooses the fit that serves as the truth, and makes its residuals into errors.
`drawing`    Finds out whether samples should draw rows, clusters or blocks of time.
`config`     Writes the DGP's equations, roles and method.
`curvature`  Looks for a bend in a linear regressor, which the world would hide.
===========  ==============================================================================
"""

from .making import World, world_of

__all__ = ["World", "world_of"]
