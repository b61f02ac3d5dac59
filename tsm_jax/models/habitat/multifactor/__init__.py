"""The preferred-habitat model with several rate factors and several demand factors."""
