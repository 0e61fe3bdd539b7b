"""The gRPC surface: calls, the control stream, authentication and health."""
