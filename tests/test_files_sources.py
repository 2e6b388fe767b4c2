"""Made-up numbers in the layouts of the places that people download from."""

import pytest
from test_files_support import (
    DAYS,
    FIRSTS,
    MONTHS,
    QUARTERS,
    YEARS,
    X,
    Y,
    across,
    assert_series,
    lines,
    load,
    refusal,
    write,
)

PROSE = "This file was created using the 202001 database.\nThe return on y is, by and large, made up.\n\n"
FRENCH = ",y,Lo 30\n" + lines("%Y%m,  {y},  {x}", MONTHS)
FRENCH_ANNUAL = "\n Annual Factors: January-December\n,y,Lo 30\n" + lines("  %Y, {x}, {x}", YEARS)
FRENCH_COUNTS = "\n  Number of Firms\n,y,Lo 30\n" + lines("%Y%m, 12, 15", MONTHS)
COPYRIGHT = "\nCopyright 2020 Somebody\n"
SDMX = "DATAFLOW,LAST UPDATE,freq,geo,TIME_PERIOD,y,OBS_FLAG\n"
BLS_ROWS = [
    f"LN14,{year},M{month:02},{y}\n" + f"LN14,{year},M13,99\n" * (month == 12)
    for year, month, y in zip(MONTHS.year, MONTHS.month, Y, strict=True)
]
ONS = '"Title","A rate"\n"CDID","y"\n"PreUnit",""\n"Release date","21-01-2020"\n"Important notes",\n'
WORLD_BANK = '"Data Source","Made up",\n\n"Last Updated Date","2020-01-01",\n\n"Country Name","Code","Indicator",'
EUROSTAT = "freq,unit,geo\\TIME_PERIOD\t" + across("{} ", QUARTERS.strftime("%Y-Q%q"), "\t") + "\n"
TAB = "\t"


def sdmx(geo, dates=QUARTERS, form="%Y-Q%q"):
    return lines(f"ESTAT:X(1.0),21/03/24 23:00:00,Q,{geo},{form},{{y}},", dates)


# Each has the series y, with these dates, and a note with these words.
READ = {
    "French, tables beneath": (PROSE + FRENCH + FRENCH_ANNUAL + FRENCH_COUNTS + COPYRIGHT, MONTHS, "3 tables"),
    "French, titled": ("  Value Weighted\n" + FRENCH + FRENCH_COUNTS, MONTHS, "under 'Value Weighted'"),
    "French, no blank lines": ((PROSE + FRENCH + FRENCH_ANNUAL).replace("\n\n", "\n"), MONTHS, "2 tables"),
    "French, one factor": (PROSE * 9 + ",y   \n" + lines("%Y%m,  {y}", MONTHS) + COPYRIGHT, MONTHS, "line 1,"),
    "French, daily": (PROSE + ",y,x\n" + lines("%Y%m%d,{y},{x}", DAYS) + COPYRIGHT, DAYS, "first column"),
    "French, numbered names": (PROSE + ",y,2,3\n" + lines("%Y%m,{y},{x},{x}", MONTHS), MONTHS, "Skipped"),
    "French, text": ((PROSE + FRENCH + FRENCH_ANNUAL).replace(",", " " * 8) + COPYRIGHT, MONTHS, "2 tables"),
    "French, text with a spaced name first": (
        "          Lo 30       y\n" + lines("%Y%m {x:8.2f}{y:8.2f}", MONTHS),
        MONTHS,
        "first column",
    ),
    "second table has the series": (
        "date,a\n" + lines("%Y,{x}", YEARS) + "\ndate,x,y\n" + lines("%Y-%m,{x},{y}", MONTHS),
        MONTHS,
        "2 tables",
    ),
    "pages": (
        "date,y\n" + lines("%Y-%m,{y}", MONTHS).replace("1991-01", "\nPage 2\ndate,y\n1991-01"),
        MONTHS,
        "line 15, line 16",
    ),
    "FRED, text": (
        "Title:      A rate, made up\nRange:      1990-01-01 to 1992-12-01\n\nDATE           y\n"
        + lines("%Y-%m-%d  {y}", FIRSTS),
        FIRSTS,
        "line 1, line 2",
    ),
    "ALFRED": ("realtime_start,date,y\n" + lines("%Y-%m-15,%Y-%m-%d,{y}", FIRSTS), FIRSTS, ""),
    "FRED-QD": (
        "sasdate,y,x\nfactors,1,0\ntransform,5,2\n" + lines("%m/%d/%Y,{y},{x}", DAYS) + ",,\n",
        DAYS,
        "line 2, line 3",
    ),
    "Eurostat, SDMX": (SDMX + sdmx("DE"), QUARTERS, ""),
    "Eurostat, across": (
        EUROSTAT + f"Q,PC,AT\t{across('{} ', X, TAB)}\nQ,PC,y\t{across('{} p', Y, TAB)}\n",
        QUARTERS,
        "across",
    ),
    "Eurostat, one row, newest first": (
        f"unit,geo\\time\t{across('{} ', YEARS[::-1], TAB)}\nPC,y\t{across('{} ', Y[::-1], TAB)}\n",
        YEARS,
        "reversed",
    ),
    "OECD": (
        '"LOCATION","FREQUENCY","TIME","Time","Reference Period","y","Flag Codes"\n'
        + lines('"AUS","Q","%Y-Q%q","Q%q-%Y","2015",{y},', QUARTERS),
        QUARTERS,
        "'TIME'",
    ),
    "ECB": (
        'Data Source in SDW: somewhere\n,y\n,"A rate, made up"\nCollection:,Average (A)\nPeriod\\Unit:,[Percent]\n'
        + lines("%Y%b,{y}", MONTHS, -1),
        MONTHS,
        "reversed",
    ),
    "Bundesbank": (
        '"";y;y_FLAGS\n"";Ein Zins;\nEinheit;Prozent;\nDezimalstellen;2;\nStand vom;02.01.2020 10:00:00 Uhr;\n'
        + lines("%Y-%m;{y};", MONTHS).replace(".", ",")
        + '"";Bemerkung: erfunden;\n',
        MONTHS,
        "line 4",
    ),
    "BIS": (
        "FREQ:Frequency,REF_AREA:Reference area,TIME_PERIOD:Time period or range,y\n"
        + lines("M: Monthly,CH: Switzerland,%Y-%m,{y}", MONTHS),
        MONTHS,
        "",
    ),
    "Bank of England": ('"Date","y"\n' + lines('"%d %b %y","{y}"', DAYS, -1), DAYS, "two digits"),
    "Federal Reserve": (
        '"Series Description","A yield","Another"\n"Unit:","Percent","Percent"\n"Multiplier:","1","1"\n'
        '"Currency:","NA","NA"\n"Time Period","y","x"\n' + lines("%Y-%m-%d,{y},ND", DAYS),
        DAYS,
        "line 3",
    ),
    "RBA": (
        "F1 INTEREST RATES,,\nTitle,y,x\nUnits,Per cent,Per cent\n,,\nPublication date,03-Jan-2021,03-Jan-2021\n"
        "Series ID,FIR1,FIR2\n" + lines("%d-%b-%Y,{y},{x}", DAYS),
        DAYS,
        "line 5, line 6",
    ),
    "Bank of Canada": (
        '"TERMS"\n"See elsewhere"\n\n"SERIES"\n"id","label","description"\n"y","V1","A rate"\n"x","V2","y"\n\n'
        '"OBSERVATIONS"\n"date","x","y"\n' + lines('"%Y-%m-%d","{x}","{y}"', DAYS),
        DAYS,
        "Skipped",
    ),
    "BLS": ("Series Id:,LN14\nYears:,1990 to 1992\n\nSeries id,Year,Period,y\n" + "".join(BLS_ROWS), MONTHS, "M13"),
    "BLS, with labels": (
        "Series ID,Year,Period,Label,y\n" + lines("CI,%Y,Q0%q,%Y Qtr%q,{y}(P)", QUARTERS),
        QUARTERS,
        "flags",
    ),
    "BLS, annual": ("series_id\tyear\tperiod\ty\n" + lines("CU \t%Y\tA01\t  {y}", YEARS), YEARS, ""),
    "French, text with one name": ("        y\n" + lines("%Y%m   {y}", MONTHS), MONTHS, "first column"),
    "codes with no label": ("date,y,x\n,5,2\n" + lines("%Y-%m,{y},{x}", MONTHS), MONTHS, "line 2"),
    "BEA": (
        f"Table 1\nLine,,{across('{}', QUARTERS.year)}\nLine,,{across('Q{}', QUARTERS.quarter)}\n"
        f"1,x,{across('{}', X)}\n2,y,{across('{}', Y)}\n",
        QUARTERS,
        "across",
    ),
    "EIA": (
        "MSN,YYYYMM,y\n" + lines("P,%Y%m,{y}", MONTHS).replace("P,199101", "P,199013,60\nP,199101"),
        MONTHS,
        "199013",
    ),
    "a header after two rows": ("date,y\n" + lines("%Y,{y}", YEARS).replace("1962,", "date,y\n1962,"), YEARS, "line 4"),
    "prices that look like years": ("ticker,date,a,b,c,y\n" + lines("A,%Y-%m-%d,2001,2002,2003,{y}", DAYS), DAYS, ""),
    "dates of release only": ("released,y\n" + lines("%Y-%m-%d,{y}", DAYS, -1), DAYS, "reversed"),
    "ONS, years only": (ONS + lines('"%Y","{y}"', YEARS), YEARS, "Skipped"),
    "World Bank": (
        WORLD_BANK
        + f'{across("{}", YEARS)},\n"Aland","y","Growth",{across("{}", Y)},\n"B, C","B","Growth",{across("{}", X)},\n',
        YEARS,
        "across",
    ),
    "World Bank, DataBank": (
        f"Country,Series,{across('{0} [YR{0}]', YEARS)}\nA,x,{across('..', X)}\nA,y,{across('{}', Y)}\n\nFrom: us\n",
        YEARS,
        "across",
    ),
    "IMF": (
        f"Code\tISO\t{across('{}', YEARS, TAB)}\tEstimates Start After\n512\ty\t{across('{}', Y, TAB)}\t1990\n"
        f"914\tx\t{across('n/a', X, TAB)}\t\n\nA fund, April 2020\n",
        YEARS,
        "across",
    ),
    "Shiller": (
        "Stock Market Data,,,\n,S&P,,Real\n,Comp.,Date,Total\nDate,y,Fraction,Price\n"
        + "".join(
            f"{m.year + m.month / 100:g},{y},{m.year + (m.month - 0.5) / 12:.2f},1\n"
            for m, y in zip(MONTHS, Y, strict=True)
        )
        + ",Dec price is the close of Dec 1st,,\n",
        MONTHS,
        "October",
    ),
    "Goyal and Welch": ("yyyyq,Index,y\n" + lines('%Y%q,"1,234.50 ",{y}', QUARTERS), QUARTERS, "quarters"),
    "yfinance": (
        "Price,y,High\nTicker,AAA,AAA\nDate,,\n" + lines("{date},{y},{x}", DAYS.tz_localize("Europe/Berlin")),
        DAYS,
        "line 2, line 3",
    ),
    "Investing": ('"Date","y","Vol."\n' + lines('"%b %d, %Y","{y}%%","-"', DAYS, -1), DAYS, "percent"),
    "Stooq": ("<TICKER>,<PER>,<DATE>,<TIME>,y\n" + lines("A.US,D,%Y%m%d,000000,{y}", DAYS), DAYS, ""),
    "Nasdaq": ("Date,y,Volume\n" + lines("%m/%d/%Y, ${y}, N/A", DAYS, -1), DAYS, "reversed"),
}


@pytest.mark.parametrize("name", READ)
def test_a_download_is_read_as_its_source_meant(tmp_path, name):
    text, dates, note = READ[name]
    frame, notes = load(write(tmp_path, text))
    assert_series(frame["y"], dates)
    assert note in notes


REFUSED = {
    "ONS": (ONS + lines("%Y,{y}", YEARS) + lines("%Y Q%q,{y}", QUARTERS) + lines("%Y %b,{y}", MONTHS), "frequenc"),
    "packed years under months": (FRENCH + lines("%Y,{y},{x}", YEARS), "mixes frequencies: months (199001"),
    "SDMX frequencies": (SDMX + sdmx("DE", YEARS, "%Y") + sdmx("DE"), "frequenc"),
    "BLS half-years among months": ("id,year,period,y\n" + "".join(BLS_ROWS) + "LN14,1992,S01,3\n", "frequenc"),
    "frequencies across": (
        f"geo\t{across('{}', YEARS, TAB)}\t{across('{}', QUARTERS, TAB)}\ny\t{across('{}', [*Y, *X], TAB)}\n",
        "frequenc",
    ),
    "countries": (SDMX + sdmx("DE") + sdmx("FR"), "the column 'geo' has DE, FR"),
    "countries in turn": ("date,land,y\n" + lines("%Y-%m,A,{y}\n%Y-%m,B,{x}", MONTHS), "'land' has A, B"),
    "files joined": (2 * (SDMX + sdmx("DE")), "panel"),
    "numbered firms": ("firm,period,y\n" + lines("1,%Y,{y}", range(36)) + lines("2,%Y,{y}", range(36)), "'firm'"),
    "series by name": ("date,series,value\n" + lines("%Y-%m,y,{y}", MONTHS), "a value in the column 'series'"),
    "months across": (
        f"Series Id:,y\n\nYear,{across('{}', MONTHS[:12].strftime('%b'))}\n" + lines("%Y" + ",{y}" * 12, YEARS),
        "months or quarters run across",
    ),
    "one label, two rows": (
        EUROSTAT + "".join(f"Q,{unit},{geo}\t{across('{}', Y, TAB)}\n" for unit in ("PC", "EUR") for geo in "xy"),
        "`PC_y`, `EUR_y`",
    ),
    "no such row": (EUROSTAT + f"Q,PC,DE\t{across('{}', Y, TAB)}\n", "across"),
    "two tickers": ("Price,y,y\nTicker,A,B\nDate,,\n" + lines("%Y-%m-%d,{y},{x}", DAYS), "more than one column"),
    "side by side": ("Date,x,Date,y\n" + lines("%Y-%m-01,{x},%Y-%m-15,{y}", MONTHS), "side by side"),
    "a row of words": ("date,y\n" + lines("%Y-%m,{y}", MONTHS).replace("1991-01,", "later,none\n1991-01,"), "line 14"),
    "a word in one column": ("y\n" + lines("{y}", YEARS) + "\nwrong\n" + lines("{y}", YEARS), "line 39"),
    "a flag or billions": ("year,y\n" + lines("%Y,{y}", YEARS) + "1996,5.1 B\n", "a flag or a multiple"),
    "a fifth quarter": ("date,y\n" + lines("%Y%q,{y}", QUARTERS) + "19985,5\n", "line 38 cannot be read"),
    "a web page": ("<!DOCTYPE html>\n<p>Error 404, 1</p>", "web page"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_layout_that_is_not_one_series_is_refused_by_name(tmp_path, name):
    text, words = REFUSED[name]
    assert words in refusal(write(tmp_path, text))


def test_a_row_that_shares_each_label_goes_by_all_of_them(tmp_path):
    rows = {"PC,AT": X, "PC,DE": Y, "EUR,AT": X, "EUR,DE": X}
    text = EUROSTAT + "".join(f"Q,{labels}\t{across('{}', values, TAB)}\n" for labels, values in rows.items())
    assert_series(load(write(tmp_path, text), "PC_DE ~ 1")[0]["PC_DE"], QUARTERS)


def test_lags_do_not_cross_units_that_share_no_date(tmp_path):
    path = write(tmp_path, SDMX + sdmx("DE", QUARTERS[:18]) + sdmx("FR", QUARTERS[18:]))
    assert "'geo' has DE, FR" in refusal(path, "y ~ lag(y, 1)")
    assert "'geo' has DE, FR" in load(path)[1]


def test_a_misspelt_name_still_finds_the_header(tmp_path):
    text = READ["RBA"][0].replace("Title,y", "Title,yield")
    assert list(load(write(tmp_path, text), "Yield ~ 1")[0])[1:] == ["yield", "x"]
    assert list(load(write(tmp_path, text), "fir1 ~ 1")[0])[1:] == ["FIR1", "FIR2"]
