"""The preferred-habitat model of Vayanos and Vila (2021) and Kaminska and Zinna (2014)."""
