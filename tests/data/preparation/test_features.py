import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from sklearn.impute import KNNImputer
from sklearn.preprocessing import StandardScaler

from distcar.archive import read_archive, write_archive
from distcar.data.preparation import imputation
from distcar.data.preparation.features import Encoder, choose_features, independent_columns
from distcar.errors import DistcarWarning, InputError


def correlated(seed, n=120):
    random = np.random.default_rng(seed)
    values = random.normal(size=(n, 2)) @ random.normal(size=(2, 6)) + 0.2 * random.normal(size=(n, 6))
    return pd.DataFrame(values * [1, 10, 1e6, 1, 1e-3, 1] + [0, 0, 5e7, 0, 0, 0], columns=list("abcdef"))


@given(st.integers(0, 1000))
def test_imputation_is_scikit_learns_on_standardised_columns(seed):
    frame = correlated(seed).mask(np.random.default_rng(seed).random((120, 6)) < 0.1)
    train, new = frame[:90], frame[90:]
    scaler = StandardScaler().fit(train)
    expected = KNNImputer().fit(scaler.transform(train)).transform(scaler.transform(new))
    found = Encoder.fit(train).transform(new)
    np.testing.assert_allclose((found - scaler.mean_) / scaler.scale_, expected, atol=1e-8)
    assert (found[new.notna()] == new.to_numpy()[new.notna()]).all()


def test_a_thinned_set_of_donors_still_serves_a_rare_column(monkeypatch):
    monkeypatch.setattr(imputation, "MOST_DONORS", 55)
    frame = correlated(0).assign(rare=[np.nan, 1, 3, *[np.nan] * 117])
    encoder = Encoder.fit(frame)
    assert len(encoder.imputer.donors) < 60
    assert encoder.transform(frame)[3:, -1].tolist() == [2] * 117


def test_categories_keep_their_training_levels(tmp_path):
    kinds = pd.Categorical(["rural"] * 6 + ["urban"] * 6, ["urban", "unused", "rural"])
    write_archive(tmp_path / "encoder", Encoder.fit(pd.DataFrame({"size": np.arange(12.0), "kind": kinds, "same": 1})))
    encoder = read_archive(tmp_path / "encoder")
    assert encoder.names == ("size", "kind=urban", "kind=rural")
    assert encoder.sources == ("size", "kind", "kind")
    assert encoder.baseline.tolist() == [False, True, False]
    assert encoder.notes == ("Left out as constant or empty: same.",)
    new = pd.DataFrame({"kind": ["rural", None, "island"], "size": [20, 11, 0]})
    with pytest.warns(DistcarWarning, match=r"'kind' has categories that no training area has \(island\)"):
        assert encoder.transform(new).tolist() == [[20, 0, 1], [11, 1, 0], [0, 0, 1]]
    with pytest.raises(InputError, match="these areas lack: kind"):
        encoder.transform(new[["size"]])


def test_a_row_with_nothing_known_gets_the_means():
    frame = correlated(1)
    assert Encoder.fit(frame).transform(frame[:1] * np.nan)[0] == pytest.approx(frame.mean().to_numpy())


def test_no_columns_make_an_empty_matrix():
    frame = pd.DataFrame(index=range(4))
    assert Encoder.fit(frame).transform(frame).shape == (4, 0)


def test_principal_components_are_scikit_learns_from_the_training_rows():
    train, new = correlated(2)[:90], correlated(2)[90:]
    encoder = Encoder.fit(train, pca=["g=A+b+c+d+e"])
    scaler = StandardScaler().fit(train[list("abcde")])
    expected = PCA(0.95).fit(scaler.transform(train[list("abcde")])).transform(scaler.transform(new[list("abcde")]))
    assert encoder.names == ("f", *(f"g_pc{number + 1}" for number in range(expected.shape[1])))
    np.testing.assert_allclose(encoder.transform(new)[:, 1:], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("groups", "message"), [(["a+b"], "name and two"), (["g=a+z"], "no column 'z'"), (["g=a+b", "h=b+c"], "'b'")]
)
def test_a_wrong_group_is_refused(groups, message):
    with pytest.raises(InputError, match=message):
        Encoder.fit(correlated(0), pca=groups)


@given(st.integers(0, 1000), st.floats(0.3, 0.95))
def test_no_kept_pair_is_too_alike_and_none_is_dropped_needlessly(seed, limit):
    frame = correlated(seed)
    kept, correlation = list(Encoder.fit(frame, max_correlation=limit).names), frame.corr().abs()
    assert (np.triu(correlation.loc[kept, kept], 1) <= limit).all()
    assert all(
        correlation.loc[name, [one for one in kept if one < name]].max() > limit for name in set(frame) - set(kept)
    )


def test_constant_and_collinear_columns_are_found_at_any_scale():
    a, b, c = np.random.default_rng(0).normal(size=(3, 50))
    columns = [np.full(50, 0.1), 1e7 + 1e6 * a, 1e-6 * b, a - b + 3, c > 0, c <= 0, a + 1e-4 * c]
    assert independent_columns(np.column_stack(columns)).tolist() == [False, True, True, False, True, False, True]
    assert independent_columns(np.random.default_rng(0).normal(size=(4, 6))).sum() == 3


def test_default_features_are_the_columns_with_no_other_role(load):
    rows = "".join(f'{n},A{n},{n}000,{n % 3},Town {n},{"ab"[n % 2]},1,{n},{n * n},"1,00{n}"\n' for n in range(1, 9))
    study = load(",id,x,y,name,kind,same,price,rooms,unsure\n" + rows, id="id", coords=["x", "y"])
    names, notes = choose_features(study, exclude=["Unsure"], taken=["price"])
    assert names == ["kind", "rooms"]
    assert [word in note for word, note in zip(["no heading", "'name'", "same"], notes, strict=True)] == [True] * 3
    assert choose_features(study, features=["X", "name"], taken=["price"]) == (["x", "name"], [])
    with pytest.raises(InputError, match=r"'unsure'.*--decimal"):
        choose_features(study, taken=["price"])
    with pytest.raises(InputError, match="price has another role"):
        choose_features(study, features=["price"], taken=["price"])
