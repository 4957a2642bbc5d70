"""What a raster's values, classes, axes and layers mean, as a file and as an object. The truth is a plane."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from heard import silence

import pyfns
from pyfns.cli import main
from pyfns.errors import InputError, PyfnsWarning
from pyfns.geo.raster_sources import open_raster

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
RNG, LOC, DEGREES = np.random.default_rng(0), ("lon", "lat"), pyproj.CRS(4326)
LON, LAT = np.arange(-6, 6, 0.1) + 0.05, np.arange(57, 48, -0.1) - 0.05
POINTS = RNG.uniform([-4, 50], [4, 55], (90, 2))


def plane(lon, lat):
    return 10 + 0.5 * ((lon + 180) % 360 - 180) + (lat - 52)


TRUTH = plane(*POINTS.T)
DATA = pd.DataFrame(POINTS, columns=LOC).assign(w=TRUTH / 2 + np.sin(POINTS[:, 0]) + RNG.normal(0, 0.1, 90))
CODES = np.where(plane(LON, LAT[:, None]) > 11, 41, np.where(plane(LON, LAT[:, None]) > 9, 11, 90)).astype(
    "uint8"
)
NAMES = {11: "water", 41: "forest", 90: "marsh"}
MESH = pyfns.make_mesh(DATA[list(LOC)], project="auto", max_edge=(150, 400))


def array(lon=LON, lat=LAT, **attrs):
    coords = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    return xr.DataArray(plane(lon, lat[:, None]), coords, ("lat", "lon"), "t", attrs)


def tif(path, values, names=(), **profile):
    values, transform = np.reshape(values, (-1, 90, 120)), rasterio.Affine(0.1, 0, -6, 0, -0.1, 57)
    with rasterio.open(
        path, "w", "GTiff", 120, 90, len(values), "EPSG:4326", transform, values.dtype, **profile
    ) as file:
        file.write(values)
        for band, name in enumerate(names, 1):
            file.set_band_description(band, name)
    return str(path)


def read(given, points=POINTS):
    return open_raster(given, "t").at(points, DEGREES)


def fitted(formula, data=DATA, temporal=None, **options):
    model = pyfns.Model(nu=1, anisotropic=False, temporal=temporal)
    return pyfns.fit(formula, data, loc=LOC, project="auto", mesh=MESH, model=model, **options)


def in_every_form(dataset, path, **options):
    """The variable "t" as a file of either kind, by GDAL's name, and as xarray opens it in several ways."""
    for engine in ("scipy", "h5netcdf"):
        dataset.to_netcdf(file := path / f"{engine}.nc", engine=engine, **options)
        yield from (file, f'NETCDF:"{file}":t')
        for how in ({}, {"mask_and_scale": False}, {"decode_coords": "all"}):
            with xr.open_dataset(file, **how) as opened:
                yield from (opened, opened["t"])
        with rasterio.open(f'NETCDF:"{file}":t') as opened:
            yield opened


def projected(crs, x, y, unit, x_name, y_name):
    values = plane(
        *pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x * unit, y * unit))
    )
    return values, {"x": ("x", x, x_name), "y": ("y", y, y_name)}


def test_kilometres_and_a_false_origin(tmp_path):
    cf = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [45.0, 60.0],
        "longitude_of_central_meridian": 0.0,
    }
    cf |= {"latitude_of_projection_origin": 52.0, "false_northing": 0.0}
    crs, km = pyproj.CRS.from_cf(cf | {"false_easting": 1e5}), np.arange(-500, 500, 5.0)
    values, coords = projected(crs, km, km, 1000, {"units": "km"}, {"units": "km"})
    for mapping in (cf | {"false_easting": 100.0}, {"crs_wkt": crs.to_wkt()}):
        dataset = xr.Dataset(
            {"t": (("y", "x"), values, {"grid_mapping": "lcc: x y"}), "lcc": ((), 0, mapping)}, coords
        )
        for given in in_every_form(dataset, tmp_path):
            np.testing.assert_allclose(read(given), TRUTH, atol=1e-4)


def test_a_rotated_pole(tmp_path):
    cf = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    names = ({"standard_name": f"grid_{name}", "units": "degrees"} for name in ("longitude", "latitude"))
    values, coords = projected(
        pyproj.CRS.from_cf(cf), np.arange(-20, 0, 0.1), np.arange(-5, 12, 0.1), 1, *names
    )
    dataset = xr.Dataset({"t": (("y", "x"), values, {"grid_mapping": "pole"}), "pole": ((), 0, cf)}, coords)
    for given in in_every_form(dataset.rename(x="rlon", y="rlat"), tmp_path):
        np.testing.assert_allclose(read(given), TRUTH, atol=1e-4)


def test_uneven_axes_with_bounds_and_any_names(tmp_path):
    dataset = array(lat=48 + 9 * np.linspace(0, 1, 90) ** 1.5).rename(lon="X", lat="Y").to_dataset()
    dataset["lat_bnds"] = ("Y", "nv"), np.zeros((90, 2))
    for given in in_every_form(dataset, tmp_path):
        np.testing.assert_allclose(read(given), TRUTH)
    np.testing.assert_allclose(open_raster(dataset, "another name").at(POINTS, DEGREES), TRUTH)


def test_packed_unsigned_values_with_a_valid_range(tmp_path):
    stored = np.round((array().values - 2) / 0.0004).clip(0, 50_000)
    stored[:, LON > 3], stored[:, LON < -3] = 60_000, 65_535
    attrs = {"scale_factor": 0.0004, "add_offset": 2.0, "_Unsigned": "true", "_FillValue": np.int16(-1)}
    attrs["valid_range"] = np.array([0, 50_000], "uint16").view("int16")
    raw = array().copy(data=stored.astype("uint16").view("int16")).assign_attrs(attrs)
    inner, outer = np.abs(POINTS[:, 0]) < 2.9, np.abs(POINTS[:, 0]) > 3
    for given in in_every_form(raw.to_dataset(), tmp_path):
        values = read(given)
        np.testing.assert_allclose(values[inner], TRUTH[inner], atol=4e-4)
        assert np.isnan(values[outer]).all()


def test_an_array_that_was_unpacked_by_hand():
    attrs = {"scale_factor": 0.001, "add_offset": 10.0, "_FillValue": -32768}
    raw = ((array() - 10) / 0.001).round().where(array()["lon"] < 3, -32768)
    inner = POINTS[:, 0] < 2.9
    for given in (raw.astype("int16"), raw, raw * 0.001 + 10):
        with silence():
            values = read(given.assign_attrs(attrs))
        np.testing.assert_allclose(values[inner], TRUTH[inner], atol=1e-3)
        assert np.isnan(values[POINTS[:, 0] > 3]).all()
    with pytest.warns(PyfnsWarning, match="used as they stand"):
        read((array() * np.pi).assign_attrs(attrs))
    with pytest.warns(PyfnsWarning, match="outside its valid range"):
        np.testing.assert_allclose(read(array(valid_range=[200.0, 350.0])), TRUTH)


@pytest.mark.parametrize("turn", [0, 180])
@pytest.mark.parametrize("order", [np.sort, np.asarray])
def test_a_region_across_the_seam_ends_where_it_does(turn, order):
    near, points = np.arange(-2, 2, 0.1) + 0.05, np.add(POINTS, [turn, 0])
    lon = order((near + 2 * turn) % 360 - turn)
    values = read(array(lon).copy(data=plane(lon - turn, LAT[:, None])), points)
    inner = np.abs(POINTS[:, 0]) < 1.95
    np.testing.assert_allclose(values[inner], TRUTH[inner])
    assert np.isnan(values[np.abs(POINTS[:, 0]) > 2]).all()


def test_a_gap_between_two_strips_has_no_values():
    values = read(array(lat=LAT[np.abs(LAT - 52.5) > 1]))
    np.testing.assert_array_equal(np.isnan(values), np.abs(POINTS[:, 1] - 52.5) < 1)


def test_an_undeclared_code_is_named_and_never_blended(tmp_path):
    holed = tif(tmp_path / "t.tif", np.where(LON > 3, -9999, array().values))
    edge = np.array([[2.99, 52], [3.01, 52]])
    for points in (np.vstack([edge, POINTS]), edge):
        with pytest.warns(PyfnsWarning, match="cells of -9999"):
            np.testing.assert_allclose(read(holed, points)[:2], [11.475, -9999])


def with_classes(kind, path):
    if kind == "flags":
        return (
            array()
            .copy(data=CODES)
            .assign_attrs(flag_values=list(NAMES), flag_meanings=" ".join(NAMES.values()))
        )
    if kind == "categories":
        names = "".join(f"<Category>{NAMES.get(code, '')}</Category>" for code in range(91))
        band = f"<CategoryNames>{names}</CategoryNames>"
    else:
        fields = [("Value", 0, 5), ("Count", 0, 1), ("Cover", 2, 0)]
        field = "<FieldDefn index='{}'><Name>{}</Name><Type>{}</Type><Usage>{}</Usage></FieldDefn>"
        rows = [
            f"<Row index='{k}'><F>{code}</F><F>7</F><F>{name}</F></Row>"
            for k, (code, name) in enumerate(NAMES.items())
        ]
        table = "".join([*(field.format(k, *each) for k, each in enumerate(fields)), *rows])
        band = f"<GDALRasterAttributeTable>{table}</GDALRasterAttributeTable>"
    tif(path / "c.tif", CODES)
    (path / "c.tif.aux.xml").write_text(
        f"<PAMDataset><PAMRasterBand band='1'>{band}</PAMRasterBand></PAMDataset>"
    )
    return path / "c.tif"


@pytest.mark.parametrize("kind", ["categories", "table", "flags"])
def test_classes_are_a_factor_with_their_names(kind, tmp_path):
    cover = {"cover": with_classes(kind, tmp_path)}
    codes = CODES[((57 - POINTS[:, 1]) // 0.1).astype(int), ((POINTS[:, 0] + 6) // 0.1).astype(int)]
    named = DATA.assign(cover=[NAMES[code] for code in codes])
    pd.testing.assert_series_equal(
        fitted("w ~ cover", covariates=cover).coef, fitted("w ~ cover", named).coef
    )
    assert list(fitted("w ~ I(cover == 41)", covariates=cover).coef.index)[1].startswith("I(cover == 41)")
    for formula, data in [
        ("w ~ cover", named),
        ("w ~ (1 | cover)", named),
        ("w ~ C(cover)", DATA.assign(cover=codes)),
    ]:
        fit = fitted(formula, data)
        with silence():
            pd.testing.assert_frame_equal(fit.predict(DATA, covariates=cover), fit.predict())


def test_a_palette_is_a_sign_of_classes(tmp_path):
    with rasterio.open(path := tif(tmp_path / "c.tif", CODES), "r+") as file:
        file.write_colormap(1, {code: (code, 0, 0) for code in NAMES})
    with pytest.warns(PyfnsWarning, match=r"palette.*C\(cover\)"):
        fitted("w ~ cover", covariates={"cover": path})


def test_a_class_that_no_observation_has_is_left_out_of_a_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit, rare = fitted("w ~ C(code)", covariates={"code": tif("c.tif", CODES)}), CODES.copy()
    rare[40:50, 55:65] = 22
    whole = fit.to_raster(size=30, covariates={"code": "c.tif"})["mean"]
    with pytest.warns(PyfnsWarning, match="no observation has: '22'") as caught:
        holed = fit.to_raster(size=30, covariates={"code": tif("rare.tif", rare)})["mean"]
    assert f"their {int(whole.count() - holed.count())} cells" in str(caught[-1].message)
    xr.testing.assert_allclose(holed, whole.where(holed.notnull()))
    with pytest.raises(InputError, match="the fit knows only '11', '41', '90'"):
        fit.to_raster(size=30, covariates={"code": tif("other.tif", CODES + 1)})
    fit.save("fit")
    assert main(["predict", "fit", "--grid", "30", "--raster", "code=rare.tif", "--out", "out.csv"]) == 0
    assert "no observation has" in capsys.readouterr().err and set(pd.read_csv("out.csv")["code"]) == set(
        NAMES
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: -t, "about -1 times"),
        (lambda t: 3.28 * t, "about 3.28 times"),
        (lambda t: t + 273, "plus 273"),
    ],
)
def test_a_raster_is_compared_with_the_column_that_was_fitted(change, words, tmp_path):
    fitted("w ~ poly(t, 2)", DATA.assign(t=TRUTH)).save(tmp_path / "fit")
    fit = pyfns.load(tmp_path / "fit")
    with pytest.warns(PyfnsWarning, match=words):
        fit.to_raster(size=10, covariates={"t": change(array())})
    with silence():
        fit.to_raster(size=10, covariates={"t": array()})


def series(kind, path):
    """Layers that are 1 and 2 above the plane, for 2010 and 2011."""
    layers = [array() + 1, array() + 2]
    if kind == "mapping":
        return dict(zip((2010, 2011), layers, strict=True))
    if kind == "bands":
        return tif(path / "t.tif", np.array(layers), ["sst_2010", "sst_2011"])
    times = pd.Index([2010, 2011]) if kind == "years" else pd.to_datetime(["2010-07-01", "2011-07-01"])
    stack = xr.concat(layers, times.rename("time"))
    xr.Dataset({"u": -stack, "t": stack}).to_netcdf(path / "t.nc", engine="scipy")
    return path / "t.nc"


@pytest.mark.parametrize("dates", [False, True])
@pytest.mark.parametrize("kind", ["mapping", "bands", "years", "dates"])
def test_each_time_takes_its_own_layer(kind, dates, tmp_path):
    given, later = {"t": series(kind, tmp_path)}, np.arange(90) % 2
    data = DATA.assign(when=pd.to_datetime(["2010-03-05", "2011-12-31"])[later] if dates else 2010 + later)
    fit = fitted("w ~ t", data, "iid", time="when", covariates=given)
    np.testing.assert_allclose(fit._record.observations.X[:, 1], TRUTH + 1 + later)
    with silence():
        pd.testing.assert_frame_equal(fit.predict(data, covariates=given), fit.predict())
        fixed = fit.to_raster(size=8, covariates=given, scale="link")["fixed"]
    np.testing.assert_allclose(fixed.diff("time").mean(), fit.coef["t"], rtol=1e-4)
    with pytest.raises(InputError, match="no one layer for 2012"):
        fit.predict(data.assign(when="2012-01-01" if dates else 2012), covariates=given)


def test_a_layer_of_one_of_several_variables(tmp_path):
    path = series("dates", tmp_path)
    for chosen in [(2,), ("t", 2), ("2011-07-01",), (2011,)]:
        np.testing.assert_allclose(read((path, *chosen)), TRUTH + 2)
    np.testing.assert_allclose(read((path, "u", 1)), -TRUTH - 1)
    with pytest.raises(InputError, match="2 layers along 'time'"):
        fitted("w ~ t", covariates={"t": path})


def test_a_stack_or_a_folder_gives_all_the_covariates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    a, b = array().values, np.sin(3 * LON) + 0 * LAT[:, None]
    each = {"a": tif("folder/a.tif", a), "b": tif("folder/B.tif", b)}
    stack, expected = (
        tif("stack.tif", np.array([b, -a, a]), ["b", "other", "a"]),
        fitted("w ~ a + b", covariates=each),
    )
    banded = xr.concat([array(), array().copy(data=b)], pd.Index(["a", "b"], name="band"))
    for given in ("folder", stack, list(each.values()), banded):
        pd.testing.assert_series_equal(fitted("w ~ a + b", covariates=given).coef, expected.coef)
        pd.testing.assert_frame_equal(expected.predict(DATA, covariates=given), expected.predict())
    with pytest.raises(InputError, match="Several rasters are called 'a'"):
        fitted("w ~ a", covariates=["folder", stack])
    with pytest.raises(InputError, match="the formula uses 'c'"):
        fitted("w ~ c", covariates=stack)
    DATA.to_csv("data.csv", index=False)
    for given in ("folder", stack):
        flags = ["--loc", *LOC, "--project", "auto", "--max-edge", "150", "--nu", "1", "--raster", given]
        assert main(["fit", "data.csv", "--formula", "w~a+b", *flags, "--out", "fit"]) == 0
        np.testing.assert_allclose(pyfns.load("fit")._record.observations.X, expected._record.observations.X)
        assert main(["predict", "fit", "--raster", given, "--grid", "10", "--out", "map.tif"]) == 0
    assert main(["predict", "fit", "--raster", "folder", "--grid", "10", "--out", "folder/a.tif"]) == 2


@pytest.mark.parametrize("crs", [None, 3857, 4326])
def test_our_dataset_is_valid_cf_across_the_180th_meridian(crs, tmp_path):
    data = DATA.assign(lon=DATA["lon"] + 180)
    mesh = pyfns.make_mesh(data[list(LOC)], project="auto", max_edge=(150, 400))
    fit = pyfns.fit("w ~ 1", data, loc=LOC, project="auto", mesh=mesh, model=pyfns.Model(nu=1))
    found = fit.to_raster(size=40, crs=crs)
    cf = {
        key: value
        for key, value in found["spatial_ref"].attrs.items()
        if key not in ("crs_wkt", "spatial_ref")
    }
    x, y = np.meshgrid(found["x"], found["y"])
    filled = found["mean"].notnull().values
    lon, lat = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(cf), 4326, always_xy=True).transform(
        x[filled], y[filled]
    )
    assert filled.mean() > 0.5
    np.testing.assert_allclose(
        found["mean"].values[filled], fit.predict(np.column_stack([lon, lat]))["mean"], rtol=1e-5
    )
