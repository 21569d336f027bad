"""The default controller on plants from other packages and from practice."""

from benchmarks.other_plants import awkward, equations, fresh, packages

FIRST = {
    make.__name__: make
    for make in (
        packages.pcgym_cstr,
        packages.controlgym_psm,
        packages.controlgym_dis1,
        packages.mujoco_pendulum,
        equations.dead_time_40,
        equations.lags_2_and_500_in_series,
        equations.lags_2_and_500_in_parallel,
        equations.gas_blender,
        equations.van_de_vusse,
        equations.ph,
        equations.quadruple_tank,
        equations.motor_with_friction,
        equations.heat_exchanger,
        equations.drum_level,
        equations.double_integrator,
        equations.levitation,
        equations.heated_rod,
        equations.furnace,
    )
}
AWKWARD = {
    make.__name__: make
    for make in (
        awkward.flexible_transmission,
        awkward.wood_berry,
        awkward.batch_reactor,
        awkward.room_with_thermostat,
        awkward.valve_with_backlash,
        awkward.aeration_basin,
    )
}
PLANTS = FIRST | AWKWARD
FRESH = {
    make.__name__: make
    for make in (
        fresh.blood_glucose,
        fresh.anaesthesia,
        fresh.greenhouse,
        fresh.ship_positioning,
        fresh.lane_change,
        fresh.flying_wing,
    )
}
