"""Where rows come from. A source maps a task over its partitions and sums the answers."""
