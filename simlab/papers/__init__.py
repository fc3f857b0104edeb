"""Private. What exists only to match or draw something in print. The library's own defaults never use it."""

from . import chen_liao, chen_liao_sun, hsu_kuan

__all__ = ["chen_liao", "chen_liao_sun", "hsu_kuan"]
