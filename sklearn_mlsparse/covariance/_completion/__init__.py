"""The unpenalised estimate on a given graph, as the completion of ``S`` of largest determinant."""
