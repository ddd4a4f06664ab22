def test_a_real_group_with_a_plateau_leaves_the_other_terms_their_limits():
    """In R's colrec, stage 1 stops dying of the cancer, and here it is the reference."""
    folder = ROOT / "examples" / "colrec"
    cases = pd.read_csv(folder / "cases.csv", parse_dates=["diagnosis_date", "last_contact_date"])
    cases = cases[cases.stage < 99]
    days = (cases.last_contact_date - cases.diagnosis_date).dt.days
    X = np.column_stack(
        [(cases.age - 70) / 10, cases.sex == "female", *(cases.stage == s for s in (2, 3))]
    )
    people = {"age": cases.age, "sex": cases.sex, "date": cases.diagnosis_date}
    fitted = model(life_table=LifeTable.read(folder / "life_table.csv"))
    fit = fitted.update(
        X, spread_ties(days, 1) / 365.25, cases.vital_status == "dead", **people
    ).estimate()
    assert not np.isnan(fit.beta[4:45, 1:3]).any()
    assert np.nanmax((fit.upper - fit.lower)[4:]) < 3
    regional = fit.predict([0, 0, 1, 0])
    assert (regional.upper / regional.lower)[9:40].max() < 2
