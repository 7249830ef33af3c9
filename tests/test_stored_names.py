import importlib
import pickle
import pickletools

import jax
import pytest

import jaxopt_online as jo
from jaxopt_online import stored_names
from jaxopt_online.core.driver import LastImprovement
from jaxopt_online.core.pytree import stored
from jaxopt_online.problems import Evaluation


@pytest.mark.parametrize("name", sorted(stored_names.STORED_FIELDS | stored_names.MOVED))
def test_each_stored_name_leads_to_its_class_as_a_pickle_would_ask_for_it(name):
    module, _, short = name.rpartition(".")
    cls = getattr(importlib.import_module(f"jaxopt_online.{module}"), short)
    assert f"{cls.__module__}.{cls.__name__}" == f"jaxopt_online.{stored_names.MOVED.get(name, name)}"


@pytest.mark.parametrize("name", stored_names.STORED_FIELDS)
def test_key_paths_and_pickles_hold_the_stored_names_and_no_field_has_changed_places(name):
    cls = stored_names.class_named(name)
    fields = stored_names.fields_of(cls)
    assert all(now == then or now not in fields.values() for now, then in fields.items())
    if issubclass(cls, tuple):
        node = cls(*fields.values())
    else:
        vars(node := object.__new__(cls)).update(fields)
    assert all(path[0].name == leaf for path, leaf in jax.tree.leaves_with_path(node))
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(node)) if isinstance(text, str)}
    assert texts == {"jaxopt_online.stored_names", "new", name, *fields.values()}


def test_every_public_pytree_is_in_the_table():
    modules = (jo, jo.losses, jo.penalties, jo.sets, jo.step_rules)
    classes = {getattr(module, name) for module in modules for name in module.__all__}
    concrete = [cls for cls in classes if hasattr(cls, "replace") and not getattr(cls, "__abstractmethods__", ())]
    assert len(concrete) > 60
    assert [cls for cls in concrete if stored_names.name_of(cls) is None] == []


def test_a_renamed_tuple_comes_back_from_a_pickle():
    assert pickle.loads(pickle.dumps(last := LastImprovement(1, 2, 3, 4, 5))) == last


def test_a_tuple_cannot_be_marked_as_stored_without_a_row():
    with pytest.raises(TypeError, match="has no row in stored_names"):
        stored(Evaluation)


def test_a_module_that_lost_a_class_still_refuses_other_names():
    with pytest.raises(AttributeError, match="has no attribute 'Quadratic'"):
        _ = jo.losses.Quadratic
