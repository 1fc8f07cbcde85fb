"""The public names. Adding one is a promise to keep it, so it has to be added here too."""

import importlib

import pytest

SURFACE = {
    "": "Field InputError Outcome Problem Result Solver Status algorithms channels configs information models problems "
    "modelling "
    "register solve solver solver_names solvers study training",
    ".algorithms": "DCProgram GQMProgram MatrixFunction MatrixTerm MultiuserProgram Product Term composite quadratic",
    ".channels": "Distribution ExponentialCorrelation Kronecker LogUniform Rayleigh Rician Scenario UncertainMean "
    "Directions Uniform Steering Geometry Node UnitSquare from_deepmimo from_sionna read_array read_problem",
    ".configs": "Config load names",
    ".information": "Estimate average_information channel_function fading_function fading_information mmse_matrix "
    "mutual_information",
    ".modelling": "Binary Complex Covariance Phases Program Real Unitary at_least at_most equal semidefinite",
    ".models": "MLP BeamPredictor Custom JammingPredictor Model PrecoderPredictor RangeWarning RelayPredictor "
    "BeamNetwork GraphPredictor PilotPredictor RisPredictor TransmitPredictor export "
    "RobustPredictor TangentPredictor UnrolledDCA UnrolledGQMP UnrolledSCA WarmStart load save",
    ".problems": "AFRelay Broadcast BroadcastMinPower CognitiveMimo CooperativeJamming Covariance DFRelay Interference "
    "MimoWiretap MulticastRelay MulticastWeights OFDMAJamming PointToPoint PowerProfile PrecodedWiretap Precoder "
    "ArtificialNoiseWiretap BeamsAndNoise RisDesign RisWiretap SecureDownlink SignalAndNoise "
    "ActiveRisDownlink DownlinkMinPower HybridDownlink MovableAntennas OFDMWiretap RisDownlink SecrecyEfficiency "
    "SecureSensing StarRisDownlink FromPilots "
    "AntennaSelection BeyondDiagonalDownlink DroneTrajectory SecureRateSplitting "
    "BoundedCSI ImperfectCSI "
    "RelayDesign RobustRelay RobustRelaySecrecy SecureBroadcast SecureMulticast Weights WiretapMinPower",
    ".solvers": "BranchAndBound "
    "AcceleratedDCA Barrier CCCP CentralisedDCA CentralisedSCA DCA DCA1 DCA2 DistributedDCA DualSCA Eigen"
    " Eigenbeams GQMP GQMPSubsets GSVD GaussianDesign Generic Gradient Isotropic IterativeSolver Newton "
    "NoJamming NonRobust NullSpace NullSpaceDCA NullSpaceSDR PenaltyDCA PrimalSCA Progress QuasiNewton "
    "Alternating IgnoreEve NoRis RandomPhases NoNoise MRT ZF RZF LMMSE LeastSquares Perfect Posterior "
    "EqualPower Exhaustive StraightFlight Strongest "
    "CuttingSet PlugIn PriceSearch SampleAverage SDP SDR SDRSearch SubOpt UniformJamming WMMSE Waterfilling",
    ".study": "Comparison Summary compare plot_design",
    ".training": "PrecoderModule Run ScenarioData train",
}


@pytest.mark.parametrize("name", SURFACE)
def test_the_public_names_are_these_and_are_documented(name):
    module = importlib.import_module(f"torchsec{name}")
    assert sorted(module.__all__) == sorted(SURFACE[name].split())
    assert all(getattr(module, public).__doc__ for public in module.__all__)
