"""What models of corner solutions share, when one index links the goods."""
