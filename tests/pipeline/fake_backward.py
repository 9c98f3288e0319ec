"""A backward pass for fake CUDA tensors.

PyTorch's engine asks the driver for streams before it starts, so without a card this walks the graph instead. The
backward formulas that it calls are the real ones.
"""

from graphlib import TopologicalSorter

import torch


def _edges(node):
    return [(child, slot) for child, slot in node.next_functions if child is not None]


def grad(output, inputs, upstream=None, create_graph=False):
    inputs = [inputs] if torch.is_tensor(inputs) else inputs
    children, stack = {}, [output.grad_fn]
    while stack:
        if (node := stack.pop()) not in children:
            children[node] = [child for child, _ in _edges(node)]
            stack += children[node]

    arriving, leaves = {(output.grad_fn, 0): torch.ones_like(output) if upstream is None else upstream}, {}
    for node in reversed(list(TopologicalSorter(children).static_order())):
        gradients = [arriving.pop((node, slot), None) for slot in range(len(node._input_metadata))]
        if hasattr(node, "variable"):
            leaves[id(node.variable)] = gradients[0]
            continue
        for tensor in (tensor for tensor in inputs if tensor.grad_fn is node):
            leaves[id(tensor)] = gradients[0]
        if len(leaves) == len(inputs):
            break
        with torch.set_grad_enabled(create_graph):
            results = getattr(node, "apply", node)(*gradients)
        results = results if isinstance(results, tuple) else (results,)
        for (child, slot), result in zip(node.next_functions, results, strict=False):
            if child is not None and result is not None:
                expected = child._input_metadata[slot]
                result = result.sum_to_size(expected.shape).to(expected.dtype)
                arriving[child, slot] = result + arriving.get((child, slot), 0)
    return tuple(leaves[id(tensor)] for tensor in inputs)
