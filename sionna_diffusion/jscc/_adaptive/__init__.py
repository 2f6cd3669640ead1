"""The "adaptive" architecture: a transform code that suits each picture, and networks around it."""
