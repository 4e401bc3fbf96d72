"""From a plant, a block and goals to a design."""
