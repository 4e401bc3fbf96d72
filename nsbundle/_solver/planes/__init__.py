"""The model of cutting planes, for a function that is known by values and subgradients."""
