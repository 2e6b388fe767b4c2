"""What the user gave, checked and turned into one contract: a flat theta and a pure moment function."""
