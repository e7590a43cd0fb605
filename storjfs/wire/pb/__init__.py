"""Our message definitions and the code that scripts/generate-protos makes from them."""
