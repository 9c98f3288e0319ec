"""The steps at many keypoints, compiled, and exported."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from torch.export import Dim
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.workloads import keypoint_batch, keypoint_pair
from tests.helpers import LargestTensor
from torch_atgm import ATGMLayer, export_onnx, match
from torch_atgm.learning import match_scores

# Of the operators that TensorRT's table lists as supported from version 8.5 on, those that an export may need.
IN_TENSORRT = {
    *("Abs", "Add", "And", "ArgMax", "Cast", "Ceil", "Clip", "Concat", "Constant", "ConstantOfShape", "Cos", "CumSum"),
    *("Div", "Equal", "Erf", "Exp", "Expand", "Flatten", "Floor", "Gather", "GatherElements", "Gemm", "Greater"),
    *("GreaterOrEqual", "Identity", "IsNaN", "Less", "LessOrEqual", "Log", "MatMul", "Max", "Min", "Mod", "Mul", "Neg"),
    *("Not", "Or", "Pad", "Pow", "Range", "Reciprocal", "ReduceLogSumExp", "ReduceMax", "ReduceMean", "ReduceMin"),
    *(
        "ReduceSum",
        "Relu",
        "Reshape",
        "Round",
        "ScatterElements",
        "Shape",
        "Sigmoid",
        "Sign",
        "Sin",
        "Slice",
        "Softmax",
    ),
    *("Softmax", "Softplus", "Split", "Sqrt", "Squeeze", "Sub", "Tanh", "Tile", "TopK", "Transpose", "Unsqueeze"),
    *("Where", "Xor"),
}


class Matcher(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = ATGMLayer(method="frank_wolfe", partial=True, **options)

    def forward(self, x, y, x_features, y_features):
        result = self.layer(x, y, x_features=x_features, y_features=y_features)
        return result.indices, result.confidence


def batch(count, m, n):
    """The inputs of `Matcher`, and the truth."""
    pairs = [keypoint_pair(max(m, n), seed) for seed in range(count)]
    x, y, f, g, truth = (torch.stack(part) for part in zip(*pairs, strict=True))
    return tuple(part.contiguous() for part in (x[:, :m], y[:, :n], f[:, :m], g[:, :n])), truth[:, :m]


def f1(indices, truth):
    return float(match_scores(torch.as_tensor(indices), truth).f1.mean())


@pytest.mark.parametrize("method", ["multistart", "frank_wolfe"])
def test_many_keypoints_need_no_dense_array(method):
    (x, y, f, g), truth = batch(1, 8000, 8000)
    with LargestTensor() as seen:
        result = match(x, y, x_features=f, y_features=g, partial=True, method=method)
        assert f1(result.indices, truth) > 0.95 and result.confidence.max() <= 1
    assert seen.largest < 8000**2 / 4


def test_kornias_frames_are_points():
    (x, y, f, g), _ = batch(2, 30, 30)
    x_frames, y_frames = (torch.cat([torch.rand(2, 30, 2, 2), side[..., None]], 3) for side in (x, y))
    assert torch.equal(Matcher()(x_frames, y_frames, f, g)[0], Matcher()(x, y, f, g)[0])


@pytest.mark.slow
def test_the_hard_match_compiles_as_one_graph():
    inputs, _ = batch(2, 40, 44)
    found = torch.compile(Matcher(), backend="eager", fullgraph=True)(*inputs)
    torch.testing.assert_close(found, Matcher()(*inputs), rtol=0, atol=1e-3)


class Tf32(TorchDispatchMode):
    """Rounds the factors of every matrix product to ten bits, as a GPU may."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "matmul"):
            factors = (
                ((part.contiguous().view(torch.int32) + 4096) & -8192).view(part.dtype) for part in arguments[-2:]
            )
            arguments = (*arguments[:-2], *factors)
        return function(*arguments, **keywords or {})


def varying():
    count, m, n = Dim("B"), Dim("m"), Dim("n")
    return [{0: count, 1: size} for size in (m, n, m, n)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_saved_export_serves_other_sizes_even_in_tf32(tmp_path):
    program = torch.export.export(Matcher().eval(), batch(2, 40, 44)[0], dynamic_shapes=varying())
    torch.export.save(program, tmp_path / "matcher.pt2")
    loaded = torch.export.load(tmp_path / "matcher.pt2").module()
    for sizes in (3, 30, 26), (1, 2048, 2048):
        inputs, truth = batch(*sizes)
        with Tf32():
            indices, _ = loaded(*inputs)
        assert f1(indices, truth) > f1(Matcher()(*inputs)[0], truth) - 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "dim"),
    [({"partial": True}, 2), ({"feature_dim": 64, "partial": True}, 2), ({"max_shift": 0.5, "mirror": True}, 3)],
    ids=str,
)
def test_one_onnx_file_serves_all_sizes(rng, tmp_path, capfd, options, dim):
    layer, path = ATGMLayer(**options), tmp_path / "matcher.onnx"
    export_onnx(layer, path, feature_dim=64, dim=dim)
    assert layer.training and all(parameter.requires_grad for parameter in layer.parameters())
    session, reference = onnxruntime.InferenceSession(path), ATGMLayer(method="frank_wolfe", **options).eval()
    reference.load_state_dict(layer.state_dict())
    for sizes in (3, 30, 26), (1, 500, 520), (1, 8, 9), (2, 1, 2):
        (x, y, f, g), _ = batch(*sizes)
        x, y = (torch.cat([side, side[..., : dim - 2].square()], 2) for side in (x, y))
        given = {"x": x, "y": y, "x_features": 8 * f, "y_features": 8 * g}
        indices, confidence = session.run(None, {name: value.numpy() for name, value in given.items()})
        expected = reference(**given)
        sure = (expected.confidence > 0.7).numpy()
        assert (indices == expected.indices.numpy())[sure].all() and (sure.any() or sizes[1] < 10)
        assert (
            np.isfinite(confidence).all()
            and np.abs(confidence - expected.confidence.detach().numpy())[sure].sum() < 0.02 * sure.sum() + 0.01
        )
    assert "onnxruntime" not in capfd.readouterr().err

    assert_suits_tensorrt(path)


def assert_suits_tensorrt(path):
    graph = onnx.load(path).graph
    constants = {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
    counts = [onnx.numpy_helper.to_array(constants[node.input[1]]) for node in graph.node if node.op_type == "TopK"]
    assert {node.op_type for node in graph.node} <= IN_TENSORRT
    assert counts and max(counts) <= 3840
    assert all(node.attribute[0].i != onnx.TensorProto.UINT8 for node in graph.node if node.op_type == "Cast")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"feature_dim": 64}, {"motion": "similarity"}], ids=str)
def test_an_export_takes_ragged_batches_repeated_keypoints_and_empty_sets(rng, tmp_path, options):
    def run(given):
        return session.run(None, {name: value.numpy() for name, value in given.items()})

    layer, path = ATGMLayer(method="frank_wolfe", partial=True, **options).eval(), tmp_path / "matcher.onnx"
    export_onnx(layer, path, feature_dim=64, masks=True)
    session = onnxruntime.InferenceSession(path)
    given = {name: torch.cat([value[:, :20], value], 1) for name, value in keypoint_batch(3, 220).items()}
    sizes = {"x": torch.tensor([240, 45, 100]), "y": torch.tensor([230, 40, 0])}
    given |= {f"{side}_mask": torch.arange(240) < own[:, None] for side, own in sizes.items()}
    given["x"][1, 45:] = torch.nan
    (indices, confidence, *_), expected = run(given), layer(**given)
    sure = (expected.confidence > 0.6).numpy()
    assert sure[0, :40].sum() > 30 and (indices == expected.indices.numpy())[sure].all() and (indices[2] == -1).all()
    np.testing.assert_allclose(confidence[sure], expected.confidence.detach()[sure], atol=0.01)
    for k in range(3):
        alone = run({name: value[k : k + 1, : sizes[name[0]][k]] for name, value in given.items()})
        assert (alone[0][0] == indices[k, : sizes["x"][k]]).all()
        np.testing.assert_allclose(alone[1][0], confidence[k, : sizes["x"][k]], atol=0.01)
    for count, m, n in (0, 5, 5), (2, 0, 5), (0, 0, 0):
        found = run({name: value[:count, : m if name[0] == "x" else n] for name, value in given.items()})
        assert found[0].shape == found[1].shape == (count, m) and len(found[-1]) == count
    assert_suits_tensorrt(path)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {}, "feature_dim must be the width"),
        ({"feature_dim": 8}, {"feature_dim": 9}, "the layer's own 8"),
        ({"method": "paper"}, {"feature_dim": 8}, "An export would need another method"),
        ({}, {"feature_dim": 8, "dim": 5}, "dim must be 2 or 3"),
    ],
)
def test_an_export_that_cannot_work_writes_nothing(tmp_path, options, arguments, message):
    with pytest.raises(ValueError, match=message):
        export_onnx(ATGMLayer(**options), tmp_path / "matcher.onnx", **arguments)
    assert not list(tmp_path.iterdir())


def test_compiled_code_gives_the_exact_match_whatever_torch_says_of_exporting(monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)  # as torch 2.7 to 2.11 do in compiled code
    (x, y), unary = torch.rand(2, 1, 9, 2), torch.rand(1, 9, 9)
    unary[..., 0] -= 9

    def indices(unary):
        return ATGMLayer(method="frank_wolfe")(x, y, unary=unary).indices

    assert indices(unary).sort().values.tolist() == [list(range(9))]
