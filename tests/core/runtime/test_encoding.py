"""Requests and replies are plain data, and cross unchanged."""

import pickle

import numpy as np
import pytest
from pydantic import ValidationError

from mcfusion_core.errors import FusionError
from mcfusion_core.model.requests import Evaluate, Expand
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.runtime.encoding import (
    decode_reply,
    decode_request,
    encode_reply,
    encode_request,
)

POINTS = np.array([[1 / 3, -np.inf, 5e-324], [np.nan, -0.0, 1e308]])
MESSAGE = encode_request(Evaluate(("a", "b\n", "γ"), POINTS))


@pytest.mark.parametrize("points", [POINTS, POINTS.T, POINTS[:, ::2], POINTS[:0]])
def test_arrays_keep_their_bits_and_their_order(points):
    received = decode_request(encode_request(Evaluate(("a", "b\n"), points, allow_nan=True)))
    assert (received.parameters, received.allow_nan) == (("a", "b\n"), True)
    assert (received.points.shape, received.points.tobytes()) == (points.shape, points.tobytes())
    assert np.isfortran(received.points) == np.isfortran(points)
    assert received.points.flags.writeable


@pytest.mark.parametrize("value", [0.1 + 0.2, -np.inf, np.nan, np.float32(0.1), np.int64(3)])
def test_numbers_keep_their_value(value):
    request, reply = Expand(("a",), np.zeros(1)), Expansion(value, np.ones(1), np.eye(1))
    np.testing.assert_equal(decode_reply(request, encode_reply(request, reply)).value, float(value))


@pytest.mark.parametrize("heading", [b"Evaluate 2", b"system 1"])
def test_an_unknown_request_or_version_is_refused_by_name(heading):
    with pytest.raises(FusionError, match="same release"):
        decode_request(MESSAGE.replace(b"Evaluate 1", heading))


@pytest.mark.parametrize(
    "message",
    [
        MESSAGE[:-1],
        MESSAGE.replace(b"[2,3]", b"[6]"),
        MESSAGE.replace(b"[2,3]", b"[2,-3]"),
        MESSAGE.replace(b'"allow_nan"', b'"function"'),
        b"Evaluate 1\n" + pickle.dumps(print, 0),
    ],
)
def test_a_message_of_another_form_is_refused(message):
    with pytest.raises(ValidationError):
        decode_request(message)
