"""Private. What exists only to match or draw something in print. The library's own defaults never use it.

A paper's designs and tables are configs, in the folder experiments/ or in the gallery, and run on the same
machinery as any study. Where its printed numbers need a departure from the sound method, such as a local search
or a slip in a formula, that departure is a module here. Importing this package registers each as a method with
the paper's name.
"""

from . import angrist_imbens_krueger, chen_liao, chen_liao_sun, hsu_kuan

__all__ = ["angrist_imbens_krueger", "chen_liao", "chen_liao_sun", "hsu_kuan"]
