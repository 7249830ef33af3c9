"""The parts of `DASVRDA`, the SVRG family, `Katyusha` and `Catalyst`, which sample minibatches of rows."""
