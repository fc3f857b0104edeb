"""Private. What exists only to match or draw something in print. The library's own defaults never use it."""

from . import angrist_imbens_krueger, chen_liao, chen_liao_sun, hsu_kuan

__all__ = ["angrist_imbens_krueger", "chen_liao", "chen_liao_sun", "hsu_kuan"]
