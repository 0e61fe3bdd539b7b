"""The ddfc wire contract: generated messages, and the codec between them and the engine's types."""
