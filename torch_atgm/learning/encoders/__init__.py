"""Networks that give the layer its node features, unary costs and weights."""
