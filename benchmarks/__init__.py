"""Speed and memory, each shown as ratios that are measured in one run. See docs/performance.md."""
