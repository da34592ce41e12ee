"""Executors that show what crosses between the coordinator and the owners."""

from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_core.runtime.rounds import Outcome
from mcfusion_workers.runtime.wire import decode_outcome, decode_round, encode_outcome, encode_round


class EncodingExecutor(LocalExecutor):
    """In this process, but every request and reply goes through its bytes, as it does on Ray."""

    def _deliver(self, questions):
        outcomes = []
        for sent, received in zip(questions, decode_round(encode_round(questions)), strict=True):
            replies, error = self._answer(received)
            decoded = decode_outcome(sent, encode_outcome(received, Outcome(replies)))
            outcomes.append(Outcome(decoded.results, error))
        return outcomes


def sub_posterior_at(executor, owner):
    """Only a test may look behind the requests."""
    shard = executor._row_owners.get(owner)
    return shard.likelihood if shard else executor.held[owner]
