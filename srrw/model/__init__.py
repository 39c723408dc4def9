"""What is to be run: the graph, the faults, the scenario, its theory and its plan."""
