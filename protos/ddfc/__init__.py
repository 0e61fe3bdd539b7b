"""The ddfc wire contract: generated messages, their codec, and the pacing of a control stream."""
