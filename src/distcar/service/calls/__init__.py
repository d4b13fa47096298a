"""The gRPC ports, what every call passes through, and the calls themselves."""
