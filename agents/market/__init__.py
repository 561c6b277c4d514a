"""The market agent, which publishes prices, clears bids and settles each step."""
