from loopwright.blocks.adp import LearningError
from loopwright.compose.errors import Kind, Message
from loopwright.systems.traffic import load_scenario
from loopwright.systems.traffic.studies.advice.candidates import CandidateBuilder


def test_a_candidate_that_cannot_be_learned_is_noted_with_its_cause_alone(monkeypatch):
    def refuse(self):
        raise LearningError(Message("Too few. Use discount=1.", Kind.NOT_LEARNED, cause="too few"))

    monkeypatch.setattr(CandidateBuilder, "_adp", refuse)
    builder = CandidateBuilder(load_scenario("twin-peak"), None, 0)
    assert builder.build("adp-gating") == {}
    assert builder.notes == ["There is no adp-gating: too few."]
