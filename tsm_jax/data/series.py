"""The columns besides yields that the reader keeps, because a model or a regression uses them."""

RATES = (  # In the units of the table's yields, and decimals a year once read.
    "growth_forecast",
    "inflation_forecast",
    "consumption_growth",
    "inflation",
    "expected_growth",
    "expected_inflation",
)
PLAIN = ("log_price_dividend", "growth_variance", "inflation_variance")  # Read as they stand.
